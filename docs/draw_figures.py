"""Draw the pages' leading figures from their own contents: ``python docs/draw_figures.py``."""

import re
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from pseudolik.results.report.figures.canvas import COLOURS, GREY, MARKERS

DOCS = Path(__file__).parent


def table(page: str, heading: str) -> pd.DataFrame:
    """Return the first table under a heading, as text."""
    text = (DOCS / page).read_text(encoding="utf-8").partition(f"# {heading}\n")[2]
    lines = re.findall(r"(?:^\|.*\n)+", text, re.M)[0].replace("`", "").splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return pd.DataFrame(rows, columns=header)


def accuracy() -> None:
    rates = table("accuracy/selection.md", "Patterns of effects")
    titles = {"studies": "Separate studies", "shared": "Correlated responses"}
    labels = {"fit()": "fit()", "separate": "separate analyses", "adaptive": "adaptive"}
    figure, axes = pyplot.subplots(1, 2, figsize=(7, 2.9), sharey=True, layout="constrained")
    for ax, (layout, title) in zip(axes, titles.items(), strict=True):
        rows = rates[rates.layout == layout]
        for n, (column, label) in enumerate(labels.items()):
            found = rows[column].str.split().str[0].astype(float)
            style = {"color": COLOURS[n], "label": label if ax is axes[0] else None}
            ax.plot(found, rows.pattern + " effects", MARKERS[n], ms=8, clip_on=False, **style)
        ax.set(title=title, xlabel="Real predictors found, %", xlim=(0, 100), ylim=(3.5, -0.5))
        ax.grid(axis="y", color="#EEEEEE")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(DOCS / "accuracy.png", dpi=110)


def speed() -> None:
    paths = table("speed.md", "Paths").set_index("work")["ratio to the fastest peer"]
    jobs = table("speed.md", "Everyday jobs").set_index("job")
    jobs = jobs[jobs["beside"].isin(["cv.glmnet", "glm.nb"])]["ratio"]
    ratios = pd.concat([paths[paths != "no peer"].add_prefix("Path "), jobs]).astype(float)
    figure, ax = pyplot.subplots(figsize=(7, 4.6), layout="constrained")
    ax.hlines(ratios.index, 1, ratios, color=GREY)
    ax.scatter(ratios, ratios.index, c=[COLOURS[int(ratio > 1)] for ratio in ratios], zorder=3)
    ax.axvline(1, color="black", lw=0.8)
    ax.set(xscale="log", xlabel="Our time over the peer's (left is faster)")
    ax.set_xticks([0.03, 0.1, 0.3, 1, 3], ["0.03", "0.1", "0.3", "1", "3"])
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.png", dpi=110)


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    accuracy()
    speed()
