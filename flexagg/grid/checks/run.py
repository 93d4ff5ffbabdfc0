"""Run all checks, and present what they find."""

import warnings
from collections.abc import Sequence
from dataclasses import astuple, fields

import pandas as pd

from flexagg.errors import GridDataError
from flexagg.grid.checks import (
    changers,
    costs,
    curves,
    dclines,
    dependence,
    elements,
    enforcement,
    forecast,
    free_taps,
    limits,
    nodes,
    options,
    structure,
    switches,
    taps,
)
from flexagg.grid.checks.finding import Caveat, Finding, Misreading, Report
from flexagg.grid.circuit import Circuit, once, read_circuit
from flexagg.grid.columns import Net, require_net
from flexagg.wording import count, listing

# Of what the steps of a series have in common.
_WIRING_CHECKS = (
    options.check_supported,
    options.check_options,
    elements.check_numbers,
    taps.check_taps,
    free_taps.check_free_taps,
    switches.check_switch_numbers,
)
_TABLE_CHECKS = (
    elements.check_device_numbers,
    limits.check_unit_limits,
    curves.check_curves,
    dclines.check_dcline_limits,
    limits.check_network_limits,
    costs.check_costs,
    forecast.check_errors,
)
_NODE_CHECKS = (
    nodes.check_supply,
    dclines.check_dcline_ends,
    nodes.check_fused_buses,
    dependence.check_voltage_dependence,
    nodes.check_shared_nodes,
    nodes.check_angles,
    nodes.check_admittances,
    changers.check_changers,
    options.check_solver_options,
    enforcement.check_enforced_limits,
    switches.check_switch_ratings,
    switches.check_couplers,
)
_LISTED = 30


def check_grid(net: Net) -> pd.DataFrame:
    """Every problem of a pandapower net, errors first. An empty table means that there are none.

    The columns are severity ("error" or "warning"), table, index, name, column, problem and remedy.
    """
    columns = [field.name for field in fields(Finding)]
    return pd.DataFrame(map(astuple, findings(net)), columns=columns).astype({"index": "Int64"})


def findings(net: Net) -> list[Finding]:
    return _examine(net)[0]


def is_readable(net: Net) -> bool:
    """Whether the tables' indices, references and flags are sound, so that rules can be applied to them."""
    report = Report(net)
    structure.check_tables(report)
    if not report.errors:
        structure.check_references(report)
    return not report.errors


def checked_circuit(net: Net) -> tuple[Circuit, list[Finding]]:
    """The circuit of a net that has no errors but misread elements, and those, which are the caller's to refuse."""
    found, circuit = _examine(net)
    errors = [finding for finding in found if finding.severity == "error"]
    if circuit is None or not all(isinstance(finding, Misreading) for finding in errors):
        raise refusal(net, errors)
    if dead := [f"{finding.table} {finding.index}" for finding in found if finding.problem == nodes.DEAD_DEVICE]:
        listed = listing(dead, 10)
        warnings.warn(f"Controllable, but with no path to an ext_grid, and so left out: {listed}.", stacklevel=5)
    if caveats := [finding for finding in found if isinstance(finding, Caveat)]:
        more = f" flexagg.check_grid lists {len(caveats) - 1} more." * (len(caveats) > 1)
        warnings.warn(f"Not modelled as written: {caveats[0]}{more}", stacklevel=5)
    return circuit, errors


def refusal(net: Net, errors: Sequence[Finding]) -> GridDataError:
    lines = [f"{count(len(errors), 'problem')} in {net.get('flexagg_source') or 'the grid'}"]
    lines += map(str, errors[:_LISTED])
    if len(errors) > _LISTED:
        lines.append(f"and {len(errors) - _LISTED} more; `flexagg check` or flexagg.check_grid lists them all.")
    return GridDataError("\n  ".join(lines), errors)


def _examine(net: Net) -> tuple[list[Finding], Circuit | None]:
    require_net(net)
    report, circuit = Report(net), None
    structure.check_tables(report)
    if not report.errors:
        readable, found = once(_examine_wiring, net)
        report.findings += found
        for check in _TABLE_CHECKS:
            check(report)
        circuit = _try_circuit(report) if readable else None
    if circuit is not None:
        for node_check in _NODE_CHECKS:
            node_check(report, circuit)
    return sorted(report.findings, key=lambda x: (x.severity, x.table, -1 if x.index is None else x.index)), circuit


def _examine_wiring(net: Net) -> tuple[bool, list[Finding]]:
    """With whether its references and flags are sound."""
    report = Report(net)
    structure.check_references(report)
    readable = not report.errors
    for check in _WIRING_CHECKS:
        check(report)
    return readable, report.findings


def _try_circuit(report: Report) -> Circuit | None:
    try:
        return read_circuit(report.net)
    except (ArithmeticError, AttributeError, LookupError, TypeError, UserWarning, ValueError) as error:
        if not report.errors:  # otherwise the cause is most likely among them
            structure.check_dtypes(report)
            problem = f"pandapower cannot convert it ({type(error).__name__}: {' '.join(str(error).split())})"
            report.table("net", "", problem, "Correct the net until pandapower.runpp accepts it.")
        return None
