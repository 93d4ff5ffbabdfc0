"""The starter study that `flexagg example` writes."""

import os
from pathlib import Path

import pandapower as pp

from flexagg.errors import InputError
from flexagg.grid.examples import feeder33, td30_small
from flexagg.output import write_text

_STUDY = """\
# A transmission grid with two distribution feeders. Run it with:
#   flexagg run study.toml --out out
version = 1
grid = "grid.json"  # pandapower JSON or Excel, MATPOWER, or a name such as "pandapower:case30"
task = "coordinate"

[options]
model = "ac"  # "dc" and "lindistflow" are approximations without a guarantee

# This grid declares its flexibility in pandapower's OPF columns. For one that does not, add rules:
# [[rules]]
# table = "sgen"
# type = "PV"
# curtail = 1.0
# cos_phi = 0.95
"""
_DAY = """\
# One feeder through a summer day. Run it with:
#   flexagg batch day.toml --out out-day
version = 1
grid = "feeder.json"
task = "aggregate"
profiles = "day.csv"

[options]
vm_pu = 1.0

[[rules]]  # ranges follow each hour's available power
table = "sgen"
curtail = 1.0
cos_phi = 0.9
"""
_PROFILES = """\
time,sgen.*.scaling,load.*.scaling
2025-06-21 06:00,0.10,0.40
2025-06-21 08:00,0.40,0.55
2025-06-21 10:00,0.75,0.60
2025-06-21 12:00,0.95,0.70
2025-06-21 14:00,0.85,0.60
2025-06-21 16:00,0.55,0.60
2025-06-21 18:00,0.20,0.65
"""


def write_starter(folder: str | os.PathLike[str]) -> list[Path]:
    """Write study.toml, which is first in the returned list, and the other files. None is ever overwritten.

    Files that are already there unchanged are fine. If any differs, nothing is written.
    """
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Name a folder for the example.")
    texts = {
        folder / "study.toml": _STUDY,
        folder / "grid.json": pp.to_json(td30_small()),
        folder / "feeder.json": pp.to_json(feeder33()),
        folder / "day.toml": _DAY,
        folder / "day.csv": _PROFILES,
    }
    missing = {path: text for path, text in texts.items() if not _holds(path, text)}
    if taken := [path.name for path in missing if os.path.lexists(path)]:
        raise InputError(f"{folder}: the example would overwrite {', '.join(taken)}. Name another folder.")
    for path, text in missing.items():
        write_text(text, path)
    return list(texts)


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_bytes() == text.encode("utf-8")
