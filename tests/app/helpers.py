import csv
import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

SMALL = "data.n_samples=300 data.n_features=10"
OWN = "problem=custom problem._target_=mine.regression"


def own_rule(name):
    return f"optimizer=custom optimizer/clipping=custom optimizer.clipping._target_=mine.{name}"


def result_of(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((Path(folder) / "result.json").read_text(), parse_constant=refuse)


def rows_of(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def solution_of(folder):
    with np.load(Path(folder) / "solution.npz") as stored:
        return stored["x"]


def assert_same_run(folder, reference):
    """Bit for bit, but for the clock."""
    np.testing.assert_array_equal(solution_of(folder), solution_of(reference))
    histories = [[row | {"seconds": 0} for row in rows_of(f"{f}/history.csv")] for f in (folder, reference)]
    assert histories[0] == histories[1]
    assert result_of(folder) | {"seconds": 0, "versions": 0} == result_of(reference) | {
        "seconds": 0,
        "versions": 0,
    }


def start(module, arguments):
    command = [sys.executable, "-m", module, *shlex.split(arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.005)


def write_table(path, seed):
    np.savetxt(path, np.random.default_rng(seed).standard_normal((40, 4)))


def table_config():
    """Add the choice `data=table`, for use with --config-dir=own."""
    Path("own/data").mkdir(parents=True)
    Path("own/data/table.yaml").write_text("_target_: mine.table\npath: ???\n")
