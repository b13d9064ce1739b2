"""One look for every figure: a method keeps its colour and its name wherever it appears."""

import zlib
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from sqnx.files import replacing

# From the palettes of Okabe and Ito and of Paul Tol, both made for colour-blind readers.
_METHODS = {
    "sgd": ("SGD", "#999999"),
    "clippedsgd": ("Clipped SGD", "#E69F00"),
    "svrg": ("SVRG", "#999933"),
    "spider": ("SPIDER", "#56B4E9"),
    "l0l1spider": ("(L0, L1)-SPIDER", "#0072B2"),
    "sdlbfgs": ("SdLBFGS", "#009E73"),
    "ssqnmed": ("SSQNMED", "#CC79A7"),
    "clippedsqn": ("ClippedSQN", "#D55E00"),
    "clippedsqnbfgs": ("ClippedSQN (dense BFGS)", "#882255"),
    "auto": ("auto", "#000000"),
}
#: For curves that are not one of the named methods.
OTHER_COLOURS = ("#332288", "#44AA99", "#AA4499", "#DDCC77", "#117733", "#CC6677", "#88CCEE", "#661100")


def colour(method: str) -> str:
    """Return the colour of a method, given by its config name or its Python name."""
    known = _METHODS.get(method.replace("_", ""))
    return known[1] if known else OTHER_COLOURS[zlib.crc32(method.encode()) % len(OTHER_COLOURS)]


def is_named(method: str) -> bool:
    return method.replace("_", "") in _METHODS


def label(method: str) -> str:
    return _METHODS.get(method.replace("_", ""), (method,))[0]


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, np.ndarray]:
    """Return a figure and its two-dimensional array of axes."""
    figure = Figure(figsize=(0.6 + 4.0 * columns, 0.4 + 3.0 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#E6E6E6", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, grid


def save_figure(figure: Figure, path: Path) -> None:
    """Write `path`.png and `path`.pdf."""
    with replacing(Path(f"{path}.png")) as file:
        figure.savefig(file, format="png", dpi=130)
    # The layout is solved by now, and solving it is half the cost of drawing.
    figure.set_layout_engine("none")
    with replacing(Path(f"{path}.pdf")) as file, rc_context({"pdf.fonttype": 42}):
        # Journals ask for TrueType fonts.
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
