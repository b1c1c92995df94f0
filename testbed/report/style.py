"""The look that all figures and numbers share. Figures are plain objects, without pyplot."""

import io
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.model.arrays import Real

INK, MUTED, RULE = "#1c2430", "#5d6878", "#e2e6ec"
BLUE, ORANGE, GREEN, RED, GREY = "#1f66b3", "#e08a1e", "#2a9273", "#c8372d", "#9aa5b4"
PALETTE = (BLUE, ORANGE, GREEN, "#b8509a", "#56b4e9", "#6a54b8", "#8c6d31", MUTED)
WIDTH_IN = 9.6
_LABEL_CHARACTERS = 22
_LEGEND_CHARACTERS = 125  # the most that fit across a figure

_COLOURS = {
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": MUTED,
    "axes.prop_cycle": f"cycler(color={list(PALETTE)})",
    "grid.color": RULE,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}
_STYLE: list[Any] = ["default", "testbed.report.figures", _COLOURS]  # figures.mplstyle
# Matplotlib keeps its style in a global, which is put back after each figure.
_STYLING = threading.RLock()


def render(draw: Callable[[], Figure], kind: str = "svg") -> bytes:
    """Call `draw` under the testbed's style, whatever the user's own, and return the file."""
    buffer = io.BytesIO()
    with _STYLING, matplotlib.style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = draw()
        if engine := figure.get_layout_engine():
            # Left to `savefig`, the layout would cost a second drawing of the whole figure.
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def panels(
    height_in: float, rows: int = 1, columns: int = 2, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure of the page's width, and its axes row by row. Call it within `render`."""
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    grid: list[Axes] = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in grid:
        # Ticks are most of the time that a figure takes.
        axes.locator_params(nbins=6, steps=(1, 2, 5, 10))
    return figure, grid


def literal(name: str) -> str:
    """Return a name as a label that is short enough for an axis, and never taken for maths."""
    if len(name) > _LABEL_CHARACTERS:
        # Long names tend to differ at the end.
        name = f"{name[: _LABEL_CHARACTERS - 9]}…{name[-8:]}"
    # A legend drops labels that begin with an underscore.
    return ("\u200b" if name.startswith("_") else "") + name.replace("$", r"\$")


def legend_below(figure: Figure) -> Figure:
    """Add one legend for all the figure's axes, with each label once, and return the figure."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        widths = [len(label) + 7 for label in entries]
        fits = sum(widths) <= _LEGEND_CHARACTERS
        columns = len(widths) if fits else _LEGEND_CHARACTERS // max(widths)
        place: Any = "outside lower center"
        figure.legend(list(entries.values()), list(entries), loc=place, ncols=max(1, columns))
    return figure


def at_least(limits: tuple[float, float], span: float) -> tuple[float, float]:
    """Widen axis limits to at least `span`, so that a tiny variation does not fill the plot."""
    spare = max(0.0, span - (limits[1] - limits[0])) / 2
    return limits[0] - spare, limits[1] + spare


def number(value: float | None, digits: int = 2, *, signed: bool = False) -> str:
    """Return a number with a real minus sign, or a dash where there is none."""
    if value is None or not abs(value) < float("inf"):
        return "–"
    return f"{value:{'+' if signed else ''}z.{digits}f}".replace("-", "−")


def rate(value: float | None) -> str:
    """Return an error rate to three figures, as 1.23e−4, or a dash where there is none."""
    if not value:
        return "–" if value is None else "0"
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}".replace("-", "−")


def level_db(power: Real) -> Real:
    """Return a power in dB. An undetected link's zero becomes NaN, which is not drawn."""
    level: Real = 10 * np.log10(np.where(power > 0, power, np.nan))
    return level


def counted(count: int | Sequence[int], noun: str) -> str:
    """Return "1 user" or "2 users", or "3 and 1 users" for counts that differ from cell to cell."""
    *others, last = [count] if isinstance(count, int) else count
    if set(others) - {last}:
        return f"{', '.join(map(str, others))} and {last} {noun}s"
    return f"{last} {noun}{'' if last == 1 else 's'}"
