"""Run all checks, and present what they find."""

import warnings
from dataclasses import astuple, fields

import pandas as pd

from flexagg.errors import GridDataError
from flexagg.grid.checks import costs, elements, limits, nodes, structure
from flexagg.grid.checks.finding import Finding, Report
from flexagg.grid.circuit import Circuit, read_circuit
from flexagg.grid.columns import Net, require_net
from flexagg.wording import count, listing

_TABLE_CHECKS = (
    elements.check_supported,
    elements.check_numbers,
    elements.check_taps,
    limits.check_unit_limits,
    limits.check_network_limits,
    costs.check_costs,
)
_NODE_CHECKS = (
    nodes.check_supply,
    nodes.check_fused_buses,
    nodes.check_voltage_dependence,
    nodes.check_shared_nodes,
    nodes.check_admittances,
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


def checked_circuit(net: Net) -> Circuit:
    """The circuit of a net that has no errors."""
    found, circuit = _examine(net)
    errors = [finding for finding in found if finding.severity == "error"]
    if errors or circuit is None:
        lines = [f"{count(len(errors), 'problem')} in {net.get('flexagg_source') or 'the grid'}"]
        lines += map(str, errors[:_LISTED])
        if len(errors) > _LISTED:
            lines.append(f"and {len(errors) - _LISTED} more; `flexagg check` or flexagg.check_grid lists them all.")
        raise GridDataError("\n  ".join(lines), errors)
    if dead := [f"{finding.table} {finding.index}" for finding in found if finding.problem == nodes.DEAD_DEVICE]:
        listed = listing(dead, 10)
        warnings.warn(f"Controllable, but with no path to an ext_grid, and so left out: {listed}.", stacklevel=4)
    return circuit


def _examine(net: Net) -> tuple[list[Finding], Circuit | None]:
    require_net(net)
    report, circuit = Report(net), None
    structure.check_tables(report)
    if not report.errors:
        structure.check_references(report)
        readable = not report.errors
        for check in _TABLE_CHECKS:
            check(report)
        circuit = _try_circuit(report) if readable else None
    if circuit is not None:
        for node_check in _NODE_CHECKS:
            node_check(report, circuit)
    return sorted(report.findings, key=lambda x: (x.severity, x.table, -1 if x.index is None else x.index)), circuit


def _try_circuit(report: Report) -> Circuit | None:
    try:
        return read_circuit(report.net)
    except (ArithmeticError, AttributeError, LookupError, TypeError, UserWarning, ValueError) as error:
        if not report.errors:  # otherwise the cause is most likely among them
            problem = f"pandapower cannot convert it ({type(error).__name__}: {' '.join(str(error).split())})"
            report.table("net", "", problem, "Correct the net until pandapower.runpp accepts it.")
        return None
