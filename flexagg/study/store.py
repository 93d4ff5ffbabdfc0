"""The output folder of a batch: one writer at a time, and a record for each scenario that lets a rerun skip it."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from flexagg import __version__
from flexagg.errors import InputError
from flexagg.grid.columns import Net
from flexagg.output import json_bytes, plain, read_record, write_bytes, write_json
from flexagg.study.changes import Scenario
from flexagg.study.runner import Outcome

RECORD_VERSION = 1
_RECORD = "result.json"
_TRIED_AGAIN = ("timeout", "crashed", "error")  # these may go differently next time
_NET_VALUES = ("sn_mva", "f_hz", "user_pf_options")

Row = dict[str, Any]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when the process ends, however it ends."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Name a folder for the results.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"{folder}: another batch is writing here. Wait for it, or name another folder.") from None
    try:
        yield
    finally:
        lock.release()


def folder_name(scenario: str) -> str:
    """Safe on every system, and distinct even for names that differ only in letter case or punctuation."""
    letters = unicodedata.normalize("NFKD", scenario).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^A-Za-z0-9]+", "-", letters)[:60].strip("-")
    return f"scenarios/{readable}_{_digest(scenario.encode('utf-8', 'replace'))[:10]}"


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def shared_inputs(net: Net, settings: Any) -> bytes:
    """A digest of the grid's tables and of `settings`. Results and drawings in the net do not count."""
    tables = {
        name: table.drop(columns=["geo", "object"], errors="ignore").to_csv()
        for name, table in sorted(net.items())
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_"))
    }
    values = [__version__, tables, [net.get(name) for name in _NET_VALUES], settings]
    return _digest(json.dumps(plain(values), sort_keys=True, default=str).encode()).encode()


def scenario_inputs(shared: bytes, scenario: Scenario) -> str:
    parts = [shared, json_bytes(sorted(scenario.options.items()), indent=None)]
    for target, value in scenario.changes:
        parts += [f"{target.table}.{target.column}.{target.multiplies}".encode()]
        parts += [target.positions.astype("<i8").tobytes(), np.asarray(value, dtype="<f8").tobytes()]
    return _digest(*parts)


def recall(folder: Path, inputs: str) -> Row | None:
    """The stored row, if it was made from these inputs and all its files are whole."""
    record = _record(folder)
    with suppress(OSError, LookupError, TypeError):
        current = record["version"] == RECORD_VERSION and record["inputs"] == inputs
        if current and record["row"]["status"] not in _TRIED_AGAIN:
            whole = all(_digest(path.read_bytes()) == digest for path, digest in _files(folder, record).items())
            return dict(record["row"]) if whole else None
    return None


def forget(folder: Path) -> None:
    """Remove an outdated result, so that its offer cannot be taken for the present one."""
    for path in (*_files(folder, _record(folder)), folder / _RECORD, *folder.glob(".*.tmp")):
        path.unlink(missing_ok=True)


def keep(folder: Path, name: str, inputs: str, outcome: Outcome) -> Row:
    """The record comes last: a scenario without one counts as not done."""
    for file, data in outcome.files.items():
        write_bytes(data, folder / Path(file).name)
    row = plain({"status": outcome.status, "reason": outcome.reason, **outcome.figures})
    files = {file: _digest(data) for file, data in outcome.files.items()}
    record = {"version": RECORD_VERSION, "scenario": name, "inputs": inputs, "row": row, "files": files}
    write_json(record, folder / _RECORD)
    return dict(row)


def _record(folder: Path) -> dict[str, Any]:
    record = read_record(folder / _RECORD)
    return record if isinstance(record.get("files"), dict) else {"files": {}}


def _files(folder: Path, record: dict[str, Any]) -> dict[Path, str]:
    return {folder / Path(name).name: digest for name, digest in record["files"].items()}
