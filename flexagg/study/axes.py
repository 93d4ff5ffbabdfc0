"""The kinds of scenario. Each is an axis; a study runs every combination of its axes."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from flexagg.errors import InputError, inside
from flexagg.grid.columns import BRANCH_ENDS, DEVICE_SIGNS, Net, flags
from flexagg.grid.files.tables import Table, column_key, read_table, table_from_frame
from flexagg.grid.files.times import time_labels
from flexagg.study.changes import FLAGS, TABLES, Scenario, Target, find_rows, find_target
from flexagg.study.spec import OPTIONS, check_keys, check_option, flatten
from flexagg.wording import suggest

_TIME_COLUMNS = ("time", "date", "timestamp", "datetime")
_OUTAGE_TABLES = (*BRANCH_ENDS, *DEVICE_SIGNS, "shunt")


@dataclass(frozen=True)
class Axis:
    """Makes its scenarios on demand, so that a year of them takes no memory."""

    length: int
    make: Callable[[int], Scenario]

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Scenario]:
        return map(self.make, range(self.length))


def listed(scenarios: Sequence[Scenario]) -> Axis:
    if not scenarios:
        raise InputError("it has no scenarios.")
    for name, times in Counter(scenario.name for scenario in scenarios).items():
        if times > 1:
            raise InputError(f"{name!r} comes twice.")
    return Axis(len(scenarios), scenarios.__getitem__)


def product(axes: Sequence[Axis]) -> Axis:
    """The last axis changes fastest."""
    if not axes:
        return listed([Scenario("base")])
    shape = [len(axis) for axis in axes]

    def make(number: int) -> Scenario:
        steps = zip(axes, np.unravel_index(number, shape), strict=True)
        return reduce(Scenario.__and__, (axis.make(int(step)) for axis, step in steps))

    return Axis(math.prod(shape), make)


def named_axis(net: Net, scenarios: Any, task: str) -> Axis:
    """From `{name: changes}`, or from a list of tables that hold a name beside their changes."""
    if isinstance(scenarios, list | tuple):
        if not all(isinstance(entry, Mapping) and "name" in entry for entry in scenarios):
            raise InputError("each scenario needs a name.")
        pairs = [(entry["name"], {key: entry[key] for key in entry if key != "name"}) for entry in scenarios]
    elif isinstance(scenarios, Mapping):
        pairs = list(scenarios.items())
    else:
        raise InputError(f"expected names with their changes, not {scenarios!r}.")
    made = []
    for name, changes in pairs:
        with inside(repr(name)):
            made.append(_scenario(net, str(name), flatten(changes), task))
    return listed(made)


def sweep_axis(net: Net, sweep: Any, task: str) -> Axis:
    axes = []
    for key, values in flatten(sweep).items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple | range):
            raise InputError(f"{key} needs a list of values, such as [0.5, 1.0].")
        steps = [_scenario(net, f"{key}={_label(value)}", {key: value}, task) for value in values]
        with inside(key):
            axes.append(listed(steps))
    return product(axes)


def _label(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ":".join(map(_label, value))
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()


def _option_name(key: str) -> str | None:
    """A key without a table, or under `options`, is an option of the task."""
    name = column_key(key).removeprefix("options.")
    return None if "." in name else name


def _scenario(net: Net, name: str, values: dict[str, Any], task: str) -> Scenario:
    changes, options = [], {}
    for key, value in values.items():
        if option := _option_name(key):
            _check_option_name(option)
            options[option] = check_option(option, value, task)
            continue
        with inside(key):
            target = find_target(net, key)
            changes.append((target, target.check(value)))
    return Scenario(name, tuple(changes), options)


def _check_option_name(name: str) -> None:
    if name not in OPTIONS:
        raise InputError(f"{name!r} is neither like load.*.scaling nor an option.{suggest(name, OPTIONS)}")


def profile_axis(net: Net, profiles: Any, task: str) -> Axis:
    """A scenario for each row of a table. Columns for many rows of the grid apply before those for fewer."""
    settings = profiles if isinstance(profiles, Mapping) else {"file": profiles}
    check_keys(settings, ("file", "day_first"))
    if settings.get("day_first") not in (None, True, False):
        raise InputError("day_first must be true or false.")
    table = _profile_table(settings.get("file"))
    labels = time_labels(table, day_first=settings.get("day_first"))
    columns, voltages = [], None
    for header in (header for header in table.columns if column_key(header) not in _TIME_COLUMNS):
        with inside(f"{table.source}, column {header!r}"):
            target = None if _option_name(header) == "vm_pu" else _profile_target(net, header)
        values = table.flags(header) if target and target.column in FLAGS else table.numbers(header)
        for row in np.flatnonzero(np.isnan(values)).tolist():
            raise InputError(f"{table.where(row, header)}: the cell has no value. Fill it in, or remove the row.")
        if target:
            columns.append((target, values))
            continue
        voltages = values
        for row in (int(values.argmin()), int(values.argmax())):
            with inside(table.where(row, header)):
                check_option("vm_pu", float(values[row]), task)
    columns.sort(key=lambda column: (column[0].multiplies, -len(column[0].positions)))

    def make(row: int) -> Scenario:
        changes = tuple((target, float(values[row])) for target, values in columns)
        return Scenario(labels[row], changes, {} if voltages is None else {"vm_pu": float(voltages[row])}, labels[row])

    return Axis(len(labels), make)


def _profile_target(net: Net, header: str) -> Target:
    if _option_name(header):
        raise InputError("name it like sgen.3.max_p_mw, load.*.scaling or vm_pu, or call it comment.")
    return find_target(net, header)


def _profile_table(source: Any) -> Table:
    if isinstance(source, pd.DataFrame):
        has_time = any(column_key(str(header)) in _TIME_COLUMNS for header in source.columns)
        return table_from_frame(source if has_time else source.rename_axis("time").reset_index(), "the profiles")

    def is_header(cell: str) -> bool:
        return column_key(cell) in _TIME_COLUMNS or (cell.count(".") > 1 and column_key(cell.split(".")[0]) in TABLES)

    return read_table(source, is_header, "a column named time, and columns like sgen.3.max_p_mw")


def outage_axis(net: Net, outages: Any, task: str) -> Axis:
    """The intact grid, and then one element out of service at a time."""
    check_keys(outages, (*_OUTAGE_TABLES, "intact"))
    if not isinstance(outages.get("intact", True), bool):
        raise InputError("intact must be true or false.")
    scenarios = [Scenario("intact")] if outages.get("intact", True) else []
    for table, rows in outages.items():
        if table == "intact":
            continue
        working = Target(table, "in_service", np.flatnonzero(flags(net[table], "in_service")))
        for position in working.positions if str(rows) == "all" else _chosen_rows(net, table, rows):
            change = replace(working, positions=np.array([position])), 0.0
            scenarios.append(Scenario(f"without {table} {net[table].index[position]}", (change,)))
    return listed(scenarios)


def _chosen_rows(net: Net, table: str, rows: Any) -> list[int]:
    rows = rows if np.ndim(rows) else [rows]
    return list(dict.fromkeys(int(position) for row in rows for position in find_rows(net, table, str(row))))
