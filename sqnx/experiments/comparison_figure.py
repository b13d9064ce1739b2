"""The figure of a comparison: a row a problem, a column a measure of work."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from sqnx.app.style import colour, label, new_figure, save_figure
from sqnx.experiments.output import legend_below

_WORK = {
    "iteration": "iterations",
    "samples": "samples drawn",
    "gradient_evaluations": "gradient evaluations",
}


class Curves(NamedTuple):
    #: A history, for its counts of work, which are the same for every seed.
    work: dict[str, np.ndarray]
    #: One row a seed; infinite once a run has diverged.
    gaps: np.ndarray
    diverged: np.ndarray


def draw_comparison(curves: dict[str, dict[str, Curves]], path: Path) -> None:
    figure, grid = new_figure(len(curves), len(_WORK))
    for row, (title, methods) in zip(grid, curves.items(), strict=True):
        top = 2 * max(runs.gaps[:, 0].max() for runs in methods.values())
        for axes, (column, name) in zip(row, _WORK.items(), strict=True):
            _draw_panel(axes, methods, column, top)
            axes.set_xlabel(name)
        row[0].set_ylabel("loss − lowest loss found")
        row[1].set_title(title)
        failures = [
            f"{label(method)}: {runs.diverged.sum()} of {runs.diverged.size} seeds diverged"
            for method, runs in methods.items()
            if runs.diverged.any()
        ]
        row[1].text(1, 1, "\n".join(failures), transform=row[1].transAxes, ha="right", va="top", size="small")
    legend_below(figure, 8)
    save_figure(figure, path)


def _draw_panel(axes: Axes, methods: dict[str, Curves], column: str, top: float) -> None:
    """Draw the median of all seeds, in the band of those that did not diverge."""
    for position, (method, (work, gaps, diverged)) in enumerate(methods.items()):
        shade, median = colour(method), np.median(np.minimum(gaps, 100 * top), axis=0)
        # Dashes show both curves where a method whose clipping never binds repeats its neighbour.
        line, layer = ("-", 2) if position % 2 else ("--", 3)
        axes.plot(work[column], median, line, color=shade, label=label(method), zorder=layer)
        if not diverged.all():
            band = gaps[~diverged].min(axis=0), gaps[~diverged].max(axis=0)
            axes.fill_between(work[column], *band, color=shade, alpha=0.12, linewidth=0)
    axes.set_yscale("log")
    axes.set_ylim(top=top)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
