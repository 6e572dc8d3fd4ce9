"""Run vignettes and write their pages: ``python docs/render_vignettes.py vignettes/*.py``."""

import argparse
import contextlib
import io
from pathlib import Path

import jupytext
from matplotlib import pyplot


def render(script: Path, folder: Path) -> None:
    """Write `script` as Markdown, with what each cell prints and draws."""
    pyplot.close("all")  # or the page would show figures that were open before
    parts, scope, count = [], {"__name__": "__main__"}, 0
    for cell in jupytext.read(script).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source, str(script), "exec"), scope)
        parts.append(f"```python\n{cell.source}\n```")
        if printed.getvalue():
            parts.append(f"```text\n{printed.getvalue().rstrip()}\n```")
        for number in pyplot.get_fignums():
            count += 1
            name = f"{script.stem}_{count}.png"
            pyplot.figure(number).savefig(folder / name, dpi=90)
            parts.append(f"![The figure that this code draws]({name})")
        pyplot.close("all")
    parts.append(f"This page is the output of [`{script.name}`](../../vignettes/{script.name}).")
    (folder / f"{script.stem}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="+", type=Path)
    scripts, pages = parser.parse_args().scripts, Path(__file__).parent / "guides"
    pyplot.switch_backend("Agg")
    pages.mkdir(exist_ok=True)
    for path in scripts:
        render(path, pages)
