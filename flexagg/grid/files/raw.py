"""From a path to bytes, text or the cells of a workbook, within limits on size."""

import codecs
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from flexagg.errors import InputError

MAX_FILE_BYTES = 500_000_000  # also for what a packed file unpacks to
MAX_CELLS = 50_000_000
ZIP_MARK, OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Sheet = list[list[Any]]


def read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder, not a file.")
        check_size(path.stat().st_size, path)
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)  # a pipe has no size to ask for
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Is it open in another program?") from None
    check_size(len(data), path)
    if not data or data.isspace():
        raise InputError(f"{path}: the file is empty.")
    return data


def check_size(size: int, source: object) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{source}: it holds more than the limit of {MAX_FILE_BYTES / 1e6:g} MB.")


def decode(data: bytes, source: object) -> str:
    """Text with plain line ends. What is not Unicode is read as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{source}: not valid {encoding.upper()} text. Is the file cut off?") from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{source}: this is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_workbook(data: bytes, source: object) -> dict[str, Sheet]:
    """The visible sheets of an .xlsx file, as rows of values. A cell shown as a percentage reads like "50%"."""
    import openpyxl

    if data.startswith(OLD_EXCEL_MARK):
        raise InputError(f"{source}: an old or password-protected Office file. Save it as a plain .xlsx workbook.")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()), source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that openpyxl skips
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return _read_sheets(book, source)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the zip and XML readers
        raise InputError(f"{source}: not a readable .xlsx workbook ({brief(error)}). Is it cut off?") from None


def _read_sheets(book: Any, source: object) -> dict[str, Sheet]:
    sheets: dict[str, Sheet] = {}
    cells = 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # the stored size is often wrong
        rows = sheets[sheet.title] = []
        width = 1
        for row in sheet.rows:
            rows.append([_value(cell) for cell in row])
            while rows[-1] and rows[-1][-1] is None:
                rows[-1].pop()
            width = max(width, len(rows[-1]))
            if cells + width * len(rows) > MAX_CELLS:
                raise InputError(f"{source}: it has more than the limit of {MAX_CELLS:,} cells.")
        cells += width * len(rows)
    return sheets


def _value(cell: Any) -> Any:
    if cell.data_type == "n" and cell.value is not None and cell.number_format.endswith("%"):
        return f"{cell.value * 100:.14e}%"
    return cell.value


def brief(error: BaseException) -> str:
    """One short line about a library's exception."""
    text = " ".join(str(error).split())
    return text[:200] if text and not isinstance(error, KeyError) else f"{type(error).__name__} {text[:100]}".strip()
