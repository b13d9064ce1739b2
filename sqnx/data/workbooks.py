"""Spreadsheets."""

import io
import re
import zipfile
from typing import Any

import numpy as np
import polars as pl

from sqnx.data.limits import require_memory
from sqnx.data.records import Records
from sqnx.data.table import folded
from sqnx.data.wording import some


def read_sheet(content: bytes, file: str, sheet: str | int | None, notes: list[str]) -> Records:
    import fastexcel

    if zipfile.is_zipfile(io.BytesIO(content)):
        _check_extent(content, file)
    try:
        book = fastexcel.read_excel(content)
        for name in _candidates(book.sheet_names, file, sheet):
            text = _cells(book, name, "string")
            if len(text):
                break
        numbers = _cells(book, name, "float")
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"{file} cannot be read as a workbook ({reason}); save it again as xlsx") from None
    if sheet is None and len(book.sheet_names) > 1:
        notes.append(f"{file}: read the sheet {name!r} of {some(book.sheet_names)}; data.sheet picks another")
    if not len(text):
        raise ValueError(f"{file} is empty")
    columns = pl.concat([_in_full(*pair) for pair in zip(text, numbers, strict=True)])
    row_by_row = np.arange(len(columns)).reshape(text.width, text.height).T.ravel()
    return Records(columns.gather(row_by_row), np.full(text.height, text.width), np.arange(text.height) + 1)


def _candidates(names: list[str], file: str, sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    chosen = [name for name in names if folded(name) == folded(str(sheet))]
    if not chosen and isinstance(sheet, int) and 0 <= sheet < len(names):
        return [names[sheet]]
    if not chosen:
        raise ValueError(f"data.sheet={sheet}: {file} has no such sheet; it has {some(names, 20)}")
    return chosen


def _cells(book: Any, name: str, dtype: str) -> pl.DataFrame:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()


def _in_full(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """The reader rounds a number that it gives as text, so such cells are spelt anew."""
    rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    cells = numbers.cast(pl.String).zip_with(rounded, text)
    return cells.fill_null("").str.strip_chars().str.normalize("NFC")


def _check_extent(content: bytes, file: str) -> None:
    """The reader allocates a sheet's whole rectangle, which one stray cell can make vast."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.namelist():
            if member.startswith("xl/worksheets/"):
                head = archive.open(member).read(4096)
                if corner := re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', head):
                    width = sum(26**power * (letter - 64) for power, letter in enumerate(corner[1][::-1]))
                    cell = (corner[1] + corner[2]).decode()
                    require_memory(64 * width * int(corner[2]), f"{file}, whose cells reach to {cell},")
