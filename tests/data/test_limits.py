"""Data past the limits are refused, in a process whose memory and CPU time are capped."""

import gzip
import io
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import xlsxwriter

from sqnx.data import load, synthetic

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from sqnx.data import load
messages = {}
for path in sys.argv[1:]:
    try:
        messages[path] = f"read {load(path).X.shape}"
    except (ValueError, MemoryError) as error:
        messages[path] = str(error)
print(json.dumps(messages))
"""


def huge_array():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**3)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


def zip_bomb():
    with (
        zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("data.csv", "w") as member,
    ):
        for _ in range(110):
            member.write(b"0" * 10**6)
    return buffer.getvalue()


def far_cell():
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    return buffer.getvalue()


CASES = {
    "index 10^9": (lambda: b"1 1:1\n0 1000000000:1\n", "line 2: the index 1000000000 is past the limit"),
    "index 10^12": (lambda: b"1 1:1\n0 %d:1\n" % 10**12, "line 2: the index 1000000000000 is past the limit"),
    "index 2^64-1": (lambda: b"1 %d:1\n" % (2**64 - 1), "line 1: the index 18446744073709551615 is past"),
    "index at the limit": (lambda: b"1 1:1\n0 100000000:1\n", "read (2, 100000000)"),
    "a million categories": (
        lambda: b"name,y\n" + b"".join(b"u%d,1\n" % n for n in range(10**6)),
        "1,000,000 distinct values are too many to one-hot encode",
    ),
    "a million columns": (lambda: (b"1," * 10**6 + b"1\n") * 2, "1,000,001 columns; the limit"),
    "gzip of 20 GB": (lambda: gzip.compress(b"0" * 10**7) * 2000, "expands to more than 500 times"),
    "zip bomb": (zip_bomb, "expands to more than 500 times"),
    "array of 8 TB": (huge_array, "would take 8,000.0 GB"),
    "a cell far out": (far_cell, "whose cells reach to XFD1048576"),
}


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the cap on memory needs Linux")
    folder = tmp_path_factory.mktemp("limits")
    for name, (content, _) in CASES.items():
        (folder / name).write_bytes(content())
    # Each thread reserves address space, which counts against the cap.
    threads = dict.fromkeys(("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, "-c", CAPPED, *CASES]
    return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | threads))


@pytest.mark.parametrize("name", CASES)
def test_the_limit_holds_under_a_cap(messages, name):
    assert CASES[name][1] in messages[name]


def test_too_many_classes(write):
    with pytest.raises(ValueError, match="10,001 distinct values, too many for classes"):
        load(write("".join(f"{n} 1:1\n" for n in range(10_001))), task="classification")


@pytest.mark.skipif(sys.platform == "win32", reason="the size of memory is not known")
def test_synthetic_data_that_cannot_fit():
    with pytest.raises(MemoryError, match="synthetic values would take"):
        synthetic(10**9, 10**6)
