"""The figure of a comparison: a row a problem, a column a measure of work."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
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


def draw_comparison(curves: dict[str, dict[str, Curves]], path: Path) -> None:
    figure, grid = new_figure(len(curves), len(_WORK))
    for row, (title, methods) in zip(grid, curves.items(), strict=True):
        top = 2 * max(gaps[:, 0].max() for _, gaps in methods.values())
        for axes, (column, name) in zip(row, _WORK.items(), strict=True):
            for position, (method, (work, gaps)) in enumerate(methods.items()):
                # Diverged runs leave through the top of the panel.
                low, median, high = np.quantile(np.minimum(gaps, 100 * top), [0, 0.5, 1], axis=0)
                # Dashes show both curves where a method whose clipping never binds repeats its neighbour.
                line = "-" if position % 2 else "--"
                axes.fill_between(work[column], low, high, color=colour(method), alpha=0.12, linewidth=0)
                axes.plot(
                    work[column],
                    median,
                    line,
                    color=colour(method),
                    label=label(method),
                    zorder=3 - position % 2,
                )
            axes.set(xlabel=name, yscale="log")
            axes.set_ylim(top=top)
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        row[0].set_ylabel("loss − lowest loss found")
        row[1].set_title(title)
    legend_below(figure, 8)
    save_figure(figure, path)
