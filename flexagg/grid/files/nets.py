"""Read the JSON and Excel files that pandapower writes."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pandapower as pp
import pandas as pd
from pandapower.convert_format import convert_format
from pandapower.io_utils import from_dict_of_dfs
from pandas.io.parsers import TextParser

from flexagg.errors import InputError
from flexagg.grid.columns import Net
from flexagg.grid.files.raw import Sheet, brief, check_size, read_workbook
from flexagg.grid.files.screen import SIDE_TABLES, Screen, known_dtype
from flexagg.grid.files.tables import column_key

_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")
_CORE_TABLES = ("bus", "line", "trafo", "load", "sgen", "gen", "ext_grid", "switch", "poly_cost", "pwl_cost")


def grid_from_json(text: str, *, source: object = "the grid") -> Net:
    """The net in a JSON text that need not be trusted. `source` names it in errors."""
    check_size(len(text), source)
    screen = Screen(source)
    with _reading(screen):
        stored = screen.parse(text)
        clean = screen.value(stored)
        if not isinstance(clean, dict) or not (clean.get("_class") == "pandapowerNet" or "bus" in clean):
            raise InputError(f"{source}: this JSON is not a pandapower net. Save one with pandapower.to_json.")
        return _checked(pp.from_json_string(json.dumps(clean), convert=True), source)


def grid_from_excel(data: bytes, source: object) -> Net:
    sheets = read_workbook(data, source)
    if not {"bus", "parameters"} <= sheets.keys():
        raise InputError(f"{source}: this workbook is not a pandapower net. Save one with pandapower.to_excel.")
    screen = Screen(source)
    with _reading(screen):
        known = {str(row[2]) for row in sheets.get("dtypes", ()) if len(row) > 2}
        tables = {name: _screened(_frame(rows, known), name, screen) for name, rows in sheets.items() if any(rows)}
        if "dtypes" in tables:
            tables["dtypes"]["dtype"] = tables["dtypes"]["dtype"].map(known_dtype)
        if "parameter" in tables["parameters"]:  # older versions wrote one parameter in each row
            tables["parameters"] = tables["parameters"].T.reset_index(drop=True)
        net = from_dict_of_dfs(tables)
        if "format_version" not in tables["parameters"]:
            net.format_version = net.version = str(net.version)
        convert_format(net)
        # Excel has no lists, so pandapower writes the points as text and does not read them back.
        net.pwl_cost["points"] = [json.loads(x) if isinstance(x, str) else x for x in net.pwl_cost["points"]]
        return _checked(net, source)


def _frame(rows: Sheet, known: set[str]) -> pd.DataFrame:
    """As `pandas.read_excel` would make it, but without a title, and with `known` headers in their own spelling."""
    spellings = {column_key(column): column for column in known}
    top = next((top for top, row in enumerate(rows[:20]) if row[:1] == [None] and any(row)), 0)
    header = [cell if cell in known else spellings.get(column_key(str(cell)), cell) for cell in rows[top]]
    rows = [header, *rows[top + 1 :]]
    width = max(map(len, rows))
    cells = [["" if cell is None else cell for cell in row] + [""] * (width - len(row)) for row in rows if row]
    return TextParser(cells, header=0, index_col=0).read()


def _screened(frame: pd.DataFrame, name: str, screen: Screen) -> pd.DataFrame:
    for column in frame.columns.intersection(_JSON_COLUMNS):
        cells = frame[column].map(lambda cell: screen.parse(cell, nested=True) if isinstance(cell, str) else None)
        if name in SIDE_TABLES:
            frame = frame.loc[[screen.admits(cell, f"{name} {index}") for index, cell in cells.items()]]
        frame = frame.assign(**{column: [json.dumps(screen.value(cell)) for cell in cells[frame.index]]})
    return frame


def _checked(net: Net, source: object) -> Net:
    for table in _CORE_TABLES:
        if not isinstance(net.get(table), pd.DataFrame):
            raise InputError(f"{source}: the net's {table} table is damaged. Save the file again from pandapower.")
    if not len(net.bus):
        raise InputError(f"{source}: the net has no buses.")
    return net


@contextmanager
def _reading(screen: Screen) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about older formats, which are converted
            yield
    except InputError:
        raise
    except Exception as error:  # pandapower raises anything at all on a damaged file
        raise InputError(f"{screen.source}: pandapower cannot read this net ({brief(error)}).") from None
    if screen.left_out:
        warnings.warn(
            f"{screen.source}: left out {', '.join(screen.left_out)}, whose code is not pandapower's own. "
            "flexagg runs no controllers, so no result changes.",
            stacklevel=4,
        )
