"""Checks of the bounds on forecast errors."""

from dataclasses import replace

import numpy as np

from flexagg.grid.checks.curves import check_curves
from flexagg.grid.checks.finding import Report
from flexagg.grid.checks.limits import check_unit_limits, refuse_text
from flexagg.grid.columns import BUS_ELEMENTS, ERROR_COLUMNS, UNCERTAIN, controllable, flags, numbers
from flexagg.grid.forecast import has_errors, takes_error, with_sure_limits


def check_errors(report: Report) -> None:
    net = report.net
    for table in (table for table in BUS_ELEMENTS if any(name in net[table] for name in ERROR_COLUMNS)):
        refuse_text(report, table, ERROR_COLUMNS)
        for column in ERROR_COLUMNS:
            _check_column(report, table, column)
    if not report.errors and has_errors(net, "sgen").any():
        _check_sure_limits(report)


def _check_column(report: Report, table: str, column: str) -> None:
    frame = report.net[table]
    values, active = numbers(frame, column, 0.0), flags(frame, "in_service")
    wrong = active & ~(np.isfinite(values) & (values >= 0))
    remedy = "It is a bound, so give a finite number of at least 0."
    report.rows(table, wrong, column, lambda k: f"{column} is {values[k]:g}", remedy)
    given = active & ~wrong & (values > 0)
    if table not in UNCERTAIN:
        remedy = "Empty it, and put the error on a load, sgen or storage at its bus."
        report.rows(table, given, column, f"{column} is set, but a {table} can have no forecast error", remedy)
    else:
        problem = f"{column} is set, but it is controllable, so its power is a set-point and no forecast"
        remedy = "Empty it, and put the error on a fixed element at its bus."
        report.rows(
            table, given & ~takes_error(table, column, controllable(report.net, table)), column, problem, remedy
        )


def _check_sure_limits(report: Report) -> None:
    """A lower P may leave no Q within a power factor or a curve."""
    sure = Report(with_sure_limits(report.net))
    check_unit_limits(sure)
    check_curves(sure)
    for finding in sure.errors:
        problem = f"at the lowest P that its forecast error allows, {finding.problem}"
        report.findings.append(replace(finding, problem=problem, remedy="Widen its limits, or lower its error."))
