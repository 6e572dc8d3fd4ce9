"""Printing shared by the benchmark commands."""


def print_table(title, header, rows):
    """Print a Markdown table under a heading."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)
