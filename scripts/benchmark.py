"""Measure sqnx beside its peers. Needs the `benchmark` extra; docs/performance.md explains each table.

usage: python scripts/benchmark.py [SUITE ...] [backend=numpy|cupy|torch] [data=FOLDER] [sets=a9a,w8a]

suites: step (the default), passes, time, nonconvex, scale; auto is the last four, and all is all five.
`data` is the folder of the public sets. Without it only the synthetic ones are measured.
"""

import importlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).resolve().parents[1]
AUTO = ["passes", "time", "nonconvex", "scale"]
SUITES = {"auto": AUTO, "all": ["step", *AUTO], **{name: [name] for name in ("step", *AUTO)}}


def main(arguments):
    from benchmarks import datasets
    from sqnx import backends

    settings = {"backend": "numpy", "data": os.environ.get("SQNX_DATA", ROOT.parent / "shared" / "data")}
    given = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
    names = [argument for argument in arguments if "=" not in argument] or ["step"]
    settings |= given
    known = {"numpy": backends.NumpyBackend, "cupy": backends.CupyBackend, "torch": backends.TorchBackend}
    if (
        set(names) - set(SUITES)
        or set(given) - {"backend", "data", "sets"}
        or settings["backend"] not in known
    ):
        sys.exit(__doc__)
    data, backend = Path(settings["data"]), known[settings["backend"]]()
    sets = datasets.LARGE + datasets.SMALL if data.is_dir() else datasets.SYNTHETIC
    if not data.is_dir():
        print(f"{data} is not a folder, so the public sets are left out.")
    options = SimpleNamespace(
        backend=backend,
        data=data,
        sets=given["sets"].split(",") if "sets" in given else sets,
        folder=ROOT / "outputs" / "benchmark",
    )
    try:
        backend.space()
    except (ValueError, OSError) as error:
        sys.exit(str(error))
    print(f"sqnx on {backend.describe()}, with {os.cpu_count()} cores")
    for suite in dict.fromkeys(suite for name in names for suite in SUITES[name]):
        importlib.import_module(f"benchmarks.{suite}_suite").main(options)


if __name__ == "__main__":
    main(sys.argv[1:])
