"""Printing shared by the benchmark commands."""

from typing import Any


def print_table(title: str, header: list[str], rows: list[Any]) -> None:
    """Print a Markdown table under a heading."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)
