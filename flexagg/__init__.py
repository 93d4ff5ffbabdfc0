"""Certified TSO-DSO flexibility aggregation on pandapower grids.

The public names are imported on first use, so that `flexagg --help` and worker processes start quickly.
"""

from flexagg.lazy import lazy_exports

__version__ = "0.1.0"

_HOMES = {
    "FlexaggError": "errors",
    "GridDataError": "errors",
    "InputError": "errors",
    "NoSolutionError": "errors",
    "CertificateError": "errors",
    "OutsideOfferError": "errors",
    "load_grid": "grid.files.load",
    "Rule": "grid.rules.rule",
    "add_flexibility": "grid.rules.plan",
    "load_study": "study.study",
    "run_batch": "study.batch",
    "partition": "grid.tree",
    "check_grid": "grid.checks.run",
    "aggregate": "flexibility.aggregation",
    "Flexibility": "flexibility.aggregated",
    "load_flexibility": "flexibility.aggregation",
    "verify": "flexibility.aggregation",
    "Offer": "flexibility.offers.offer",
    "firm_offer": "flexibility.offers.firm",
    "coordinate": "flexibility.coordination",
    "dispatch": "flexibility.handover",
    "solve_central": "flexibility.central",
    "plot_region": "report.region",
    "plot_slices": "report.voltage",
    "plot_3d": "report.voltage",
    "plot_cost": "report.cost",
    "plot_tree": "report.tree",
    "plot_band": "report.batch",
    "plot_overlay": "report.batch",
    "export": "report.exports",
    "write_report": "report.page",
}

__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
