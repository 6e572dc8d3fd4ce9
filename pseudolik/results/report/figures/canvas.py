"""What all plots share: figures, colours and labels."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pseudolik.base.messages import InputError, show
from pseudolik.results.report.formats.escaping import for_plot
from pseudolik.results.report.labels import printed

# Okabe and Ito's palette, without its yellow. Markers repeat what colour says.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
GREY = "#999999"
TALLEST = 40.0  # inches
_CHARACTER = 0.08  # inches, at 10 points
_LINE = 0.17  # likewise
_LONGEST_NAME = 64  # characters of a row's name
_SHORT_NAME = 12  # those that a figure's own size allows for
# Up to each ratio of an axis's ends, the digits that its ticks start with.
_RATIO_TICKS = [(7, (1, 1.5, 2, 3, 5, 7)), (30, (1, 2, 5)), (200, (1, 3)), (np.inf, (1,))]

# For each figure made here, the inches that were added to it for each kind of text.
_ADDED: WeakKeyDictionary[Any, dict[str, float]] = WeakKeyDictionary()


def style(number: int) -> dict[str, str]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def grid(
    count: int, size: tuple[float, float], columns: int, **shared: Any
) -> tuple[Any, list[Any]]:
    """Return a new figure with `count` axes of about `size` inches each."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    shared |= {"figsize": (size[0] * columns, size[1] * rows), "layout": "constrained"}
    figure, axes = pyplot.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes.flat[count:]:
        ax.remove()
    if "inline" in pyplot.get_backend():
        figure._repr_mimebundle_ = partial(_shown_once, figure)
    _ADDED[figure] = {}
    return figure, list(axes.flat[:count])


def make_room(ax: Any, kind: str, inches: float, upward: bool = False) -> None:
    """Enlarge our own figure for its longest text of a `kind`, so that the axes keep their size."""
    added = _ADDED.get(ax.figure)
    if added is not None and (more := inches - added.get(kind, 0)) > 0:
        added[kind] = inches
        ax.figure.set_size_inches(
            ax.figure.get_size_inches() + np.array([not upward, upward]) * more
        )


def _inches_beyond_short(texts: Sequence[str]) -> float:
    return _CHARACTER * (max(map(len, texts), default=0) - _SHORT_NAME)


def wrapped(name: str, width: int) -> str:
    """Return its printed form, on up to about three lines."""
    text = for_plot(printed(name), max(3 * width, 40)).replace(r"\$", "$")
    return "\n".join(map(partial(for_plot, longest=width), textwrap.wrap(text, width)))


def title(ax: Any, *names: str, width: int = 34) -> None:
    """Give each name its own lines, of `width` characters."""
    text = "\n".join(wrapped(name, width) for name in names)
    ax.set_title(text, fontsize=10)
    if ax.figure in _ADDED:
        make_room(ax, "title", _LINE * text.count("\n") * ax.get_gridspec().nrows, upward=True)


def _shown_once(figure: Any, **_: Any) -> dict[str, Any]:
    """Close a figure that a notebook displays, or it would be drawn again as the cell ends."""
    from matplotlib import pyplot

    pyplot.close(figure)
    return {}


def figure_of(ax: Any) -> Any:
    if not hasattr(ax, "figure"):
        raise InputError(
            f"A plot's first argument is matplotlib axes, not {show(ax)}. Pass other options "
            "by name."
        )
    return ax.figure


def single(ax: Any, size: tuple[float, float] = (7.0, 4.2)) -> tuple[Any, Any]:
    """Return the figure of `ax`, or a new one."""
    if ax is not None:
        return figure_of(ax), ax
    figure, axes = grid(1, size, 1)
    return figure, axes[0]


def height_for(rows: int) -> float:
    return min(max(1.3 + 0.19 * rows, 2.6), TALLEST)


def label_rows(ax: Any, labels: Sequence[str]) -> None:
    """Name the rows of a plot, the first on top."""
    texts = [for_plot(printed(label), _LONGEST_NAME) for label in labels]
    ax.set_yticks(range(len(labels)), texts)
    make_room(ax, "rows", _inches_beyond_short(texts))
    ax.tick_params(axis="y", labelsize=8 if len(labels) > 20 else 10)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)


def label_strips(ax: Any, labels: Sequence[str], inches: float) -> None:
    """Name the strips from 0 to 1, 1 to 2 and so on, upright if they are too narrow for that."""
    texts = [for_plot(printed(label)) for label in labels]
    is_upright = _CHARACTER * (max(map(len, texts)) + 2) * len(texts) > inches
    ax.set_xticks(np.arange(len(texts)) + 0.5, texts, rotation=90 * is_upright)
    make_room(ax, "strips", is_upright * _CHARACTER * max(map(len, texts)), upward=True)


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Add a legend, beside the axes if the figure will make room for it."""
    beside = ax.figure.get_layout_engine() if hasattr(ax.figure, "get_layout_engine") else None
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if beside else {}
    box = ax.legend(handles, ["-"] * len(labels), ncols=math.ceil(len(labels) / 20), **place)
    # Labels are set afterwards, since matplotlib hides one that starts with an underscore.
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(for_plot(printed(label), _LONGEST_NAME))
    if ax.figure in _ADDED:
        texts = [text.get_text() for text in box.get_texts()]
        n_legends = ax.get_gridspec().ncols * math.ceil(len(labels) / 20)
        make_room(ax, "legend", n_legends * _inches_beyond_short(texts))


def ratio_axis(ax: Any, side: str = "x") -> None:
    """Make an axis logarithmic, with a few round numbers that stand well apart."""
    from matplotlib import ticker

    getattr(ax, f"set_{side}scale")("log")
    axis = getattr(ax, f"{side}axis")
    low, high = axis.get_view_interval()
    if high > 4 * low:
        steps = next(steps for span, steps in _RATIO_TICKS if high < span * low)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=5 if len(steps) == 1 else 9))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def lambda_axis(ax: Any) -> None:
    """Let the model grow from left to right."""
    from matplotlib import ticker

    ax.set_xscale("log")
    if not ax.xaxis_inverted():
        ax.invert_xaxis()
    left, right = ax.get_xlim()
    steps = (1,) if left > 200 * right else (1, 2, 5) if left > 5 * right else range(1, 10)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=tuple(steps)))
    ax.xaxis.set_major_formatter("{x:.3g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.set_xlabel("\u03bb")


def say(ax: Any, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="#555555")
