"""Open the grid or study that a command names, give it its flexibility, and check it."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from flexagg.cli import console
from flexagg.grid.checks.finding import Finding
from flexagg.grid.checks.run import findings, is_readable, refusal
from flexagg.grid.columns import Net
from flexagg.grid.files.load import is_grid_name, load_grid
from flexagg.grid.horizon import Horizon, simbench_day
from flexagg.grid.rules.on_load import with_free_taps
from flexagg.grid.rules.plan import add_flexibility, declares_flexibility, sgens_left_fixed, with_errors
from flexagg.study.spec import OPTIONS, is_study_file, options_for, read_spec
from flexagg.study.study import Study, load_study

_SHOWN = 8  # kinds of warning


@dataclass(frozen=True)
class Opened:
    net: Net
    study: Study | None
    findings: list[Finding]

    @property
    def assumptions(self) -> list[str]:
        return [str(sentence) for sentence in self.net.get("flexagg_assumptions") or ()]

    @property
    def conversion(self) -> pd.DataFrame | None:
        """What became of a CGMES, UCTE or PSS/E grid."""
        table = self.net.get("flexagg_conversion")
        return table if isinstance(table, pd.DataFrame) else None

    @property
    def record(self) -> dict[str, Any]:
        """For summary.json."""
        record: dict[str, Any] = {"assumptions": self.assumptions, "warnings": [*map(str, self.findings)]}
        return record | ({} if self.conversion is None else {"conversion": self.conversion.to_dict("records")})

    @property
    def horizon(self) -> Horizon | None:
        return self.study.horizon if self.study else None

    def over_time(self, args: Namespace) -> dict[str, Any]:
        """The arguments for a horizon, which are no options to record."""
        return cluster_options(args) | ({"profiles": self.horizon} if self.horizon else {})

    def options(self, args: Namespace, task: str) -> dict[str, Any]:
        """The study's options for `task`, and over them the flags that were given."""
        flags = {name: value for name in (*OPTIONS, "workers") if (value := getattr(args, name, None)) is not None}
        return (options_for(task, self.study.options) if self.study else {}) | flags


def cluster_options(args: Namespace) -> dict[str, Any]:
    given = {"scheduler": args.scheduler} if "scheduler" in args else {}
    if any(files := [getattr(args, name, None) for name in ("tls_ca_file", "tls_cert", "tls_key")]):
        from flexagg.pools.cluster import tls_security  # Dask is optional

        given["security"] = tls_security(*files)
    return given


def input_files(args: Namespace) -> list[Path]:
    """Every file that the arguments or the study name."""
    named = [getattr(args, key, None) for key in ("grid", "devices", "profiles", "setpoints")]
    if is_study_file(args.grid):
        spec = read_spec(Path(args.grid))
        named += [spec["grid"], spec.get("devices")]
        named += [spec[key]["file"] for key in ("profiles", "horizon") if isinstance(spec.get(key), dict)]
    return [Path(name) for name in named if name is not None and not is_grid_name(name)]


def examined(args: Namespace, *, defaults: bool = False) -> Opened:
    """With `defaults`, a grid that declares no flexibility gets the default rules."""
    profiles = getattr(args, "profiles", None)
    if is_study_file(args.grid):
        return _of_study(args.grid, args, horizon=profiles)
    net = load_grid(args.grid)
    if profiles is not None and is_readable(net):
        assumes = (
            defaults or args.devices or declares_flexibility(net) or (simbench_day(profiles) and args.command == "run")
        )
        return _of_study(net, args, horizon=profiles, rules=None if assumes else [])
    if "free_taps" in args and is_readable(net):
        net = with_free_taps(net)
    if is_readable(net) and (args.devices or (defaults and not declares_flexibility(net)) or sgens_left_fixed(net)):
        net = add_flexibility(net, devices=args.devices)
    if "error_percent" in args and is_readable(net):
        net = with_errors(net, args.error_percent)
    return Opened(net, None, findings(net))


def _of_study(source: Any, args: Namespace, **settings: Any) -> Opened:
    task = "coordinate" if args.command == "run" else None
    given = {name: getattr(args, name, None) for name in ("devices", "free_taps", "error_percent")}
    study = load_study(source, **given, task=task, **settings)
    return Opened(study.net, study, findings(study.net))


def opened(args: Namespace, *, defaults: bool = False, ignored: tuple[type[Finding], ...] = ()) -> Opened:
    """Like `examined`, but errors are raised, and warnings and assumptions are shown, unless they are `ignored`."""
    grid = examined(args, defaults=defaults)
    grid = replace(grid, findings=[found for found in grid.findings if not isinstance(found, ignored)])
    announce(grid)
    if grid.study and grid.study.has_scenarios:
        taken = "its horizon" if grid.horizon else "the base case"
        console.tell(f"note: the study's scenarios are for `flexagg batch`; this command takes {taken}.")
    return grid


def announce(grid: Opened) -> None:
    if errors := [finding for finding in grid.findings if finding.severity == "error"]:
        raise refusal(grid.net, errors)
    show_warnings(grid.findings)
    console.show_list("Assumed", grid.assumptions)


def show_warnings(found: Sequence[Finding]) -> None:
    """One line for each kind, however many rows have it."""
    kinds = defaultdict(list)
    for finding in found:
        kinds[finding.table, finding.column, finding.remedy].append(finding)
    for first, *others in list(kinds.values())[:_SHOWN]:
        console.tell(f"warning: {first}" + f" ({len(others)} more like it.)" * bool(others))
    if len(kinds) > _SHOWN:
        console.tell("warning: there are more; `flexagg check` lists them all.")
