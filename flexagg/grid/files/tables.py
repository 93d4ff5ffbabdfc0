"""The one reader of users' CSV and Excel tables. It takes them as people save them, and never guesses silently."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexagg.arrays import Floats
from flexagg.errors import InputError
from flexagg.grid.files.raw import OLD_EXCEL_MARK, ZIP_MARK, decode, read_bytes, read_workbook
from flexagg.grid.files.spelling import decimal_mark, parse_flag, parse_number

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 50  # how far down the header may stand
_REMARK_COLUMNS = {"comment", "comments", "note", "notes", "remark", "remarks", "description"}

_Rows = Iterable[tuple[int, list[Any]]]  # each with its line or row number


def tidy(text: object) -> str:
    """Without stray, doubled or invisible spaces."""
    return " ".join(unicodedata.normalize("NFC", str(text)).replace("\u200b", "").replace("\ufeff", "").split())


def column_key(header: str) -> str:
    """What `Max P MW` and `max_p_mw` have in common."""
    return re.sub(r"[\s-]+", "_", tidy(header).casefold())


@dataclass(frozen=True)
class Table:
    source: str
    columns: dict[str, list[Any]]  # by header; a cell is None, text, or what Excel holds
    lines: list[int]
    delimiter: str  # empty for a workbook

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *keys: str) -> str | None:
        """The header that is spelled like one of `keys`."""
        headers = {column_key(header): header for header in self.columns}
        return next((headers[key] for key in keys if key in headers), None)

    def where(self, row: int, header: str | None = None) -> str:
        place = f"{self.source}, {'line' if self.delimiter else 'row'} {self.lines[row]}"
        return f"{place}, column {header!r}" if header else place

    def convert(self, header: str, parse: Callable[[Any], Any]) -> list[Any]:
        """`parse` applied to each cell that is not empty. Its `ValueError` is reported with the cell's place."""
        values = []
        for row, cell in enumerate(self.columns[header]):
            try:
                values.append(None if cell is None else parse(cell))
            except ValueError as error:
                raise InputError(f"{self.where(row, header)}: {str(cell)[:60]!r} {error}") from None
        return values

    def texts(self, header: str) -> list[str | None]:
        return self.convert(header, lambda cell: f"{cell:.15g}" if isinstance(cell, float) else str(cell))

    def numbers(self, header: str) -> Floats:
        """NaN where empty. "50 %" is 50 in a column of percentages, and 0.5 in any other."""
        in_percent = column_key(header).endswith("percent")
        return np.array(self.convert(header, lambda cell: parse_number(cell, self._mark, in_percent)), dtype=float)

    def flags(self, header: str) -> Floats:
        """1 for yes, 0 for no and NaN where empty."""
        return np.array(self.convert(header, parse_flag), dtype=float)

    @cached_property
    def _mark(self) -> str:
        labels = (self.find(key) for key in ("time", "date", "name", "scenario"))
        numeric = (self.columns[header] for header in self.columns.keys() - set(labels))
        return decimal_mark((cell for cells in numeric for cell in cells if isinstance(cell, str)), self.delimiter)


def read_table(path: str | os.PathLike[str], is_header: Callable[[str], bool], expected: str) -> Table:
    """Read a CSV file or a workbook. The header is the row with the most cells that `is_header` knows.

    `expected` describes that row, for the error when there is none.
    """
    path = Path(path)
    data = read_bytes(path)
    if data.startswith((ZIP_MARK, OLD_EXCEL_MARK)):
        sheets = {name: list(_cleaned(enumerate(rows, 1))) for name, rows in read_workbook(data, path).items()}
        fitting = [name for name, rows in sheets.items() if _find_header(rows, is_header)[0]]
        if len(fitting) > 1:
            raise InputError(f"{path}: the sheets {' and '.join(fitting)} all look like the table. Keep only one.")
        delimiter, rows = "", sheets[fitting[0]] if fitting else []
    else:
        text = decode(data, path)
        delimiter = max(_DELIMITERS, key=lambda mark: _find_header(_split(text, mark, path), is_header)[0])
        rows = list(_split(text, delimiter, path, strict=True))
    known, position = _find_header(rows, is_header)
    if not known:
        raise InputError(f"{path}: found no header row with {expected}.")
    return _assemble(str(path), rows[position][1], rows[position + 1 :], delimiter)


def table_from_frame(frame: pd.DataFrame, source: str) -> Table:
    """A DataFrame from Python, read by the same code as a file."""
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return _assemble(source, [str(header) for header in frame.columns], list(enumerate(rows, 1)), "")


def _split(text: str, delimiter: str, source: object, *, strict: bool = False) -> _Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from _cleaned((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        if strict:
            raise InputError(f"{source}, line {reader.line_num}: {error}. Is a quotation mark missing?") from None


def _cleaned(rows: _Rows) -> Iterator[tuple[int, list[Any]]]:
    """Without empty rows, comment lines and stray spaces."""
    for line, raw in rows:
        cells = [(tidy(cell) or None) if isinstance(cell, str) else cell for cell in raw]
        if any(cell is not None for cell in cells) and not str(cells[0]).startswith("# "):
            yield line, cells


def _find_header(rows: _Rows, is_header: Callable[[str], bool]) -> tuple[int, int]:
    """How many cells of the best row are known, and its position. One cell alone may be a title."""
    counts = [
        sum(isinstance(cell, str) and is_header(cell) for cell in cells) if sum(map(bool, cells)) > 1 else 0
        for _, cells in islice(rows, _TITLE_ROWS)
    ]
    return (max(counts), counts.index(max(counts))) if counts else (0, 0)


def _assemble(source: str, header: list[Any], rows: list[tuple[int, list[Any]]], delimiter: str) -> Table:
    rows = [(line, cells) for line, cells in rows if cells != header]  # joined files repeat their header
    if not rows:
        raise InputError(f"{source}: the table has a header but no rows.")
    named = {position: str(name) for position, name in enumerate(header) if name is not None}
    seen: set[str] = set()
    for name in named.values():
        if column_key(name) in seen:
            raise InputError(f"{source}: the column {name!r} appears twice.")
        seen.add(column_key(name))
    columns = {
        name: [cells[position] if position < len(cells) else None for _, cells in rows]
        for position, name in named.items()
        if column_key(name) not in _REMARK_COLUMNS
    }
    table = Table(source, columns, [line for line, _ in rows], delimiter)
    for row, (_, cells) in enumerate(rows):
        # pandas writes its row numbers in a first column without a name.
        stray = [cell for position, cell in enumerate(cells) if position and position not in named and cell is not None]
        if stray:
            hint = " With decimal commas, separate the columns with semicolons." if delimiter == "," else ""
            raise InputError(f"{table.where(row)}: {str(stray[0])[:60]!r} stands in a column without a name.{hint}")
    return table
