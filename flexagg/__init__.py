"""Certified TSO-DSO flexibility aggregation on pandapower grids.

The public names are imported on first use, so that `flexagg --help` and worker processes start quickly.
"""

from importlib import import_module
from typing import Any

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
    "partition": "grid.tree",
    "check_grid": "grid.checks.run",
    "solve_central": "flexibility.central",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flexagg' has no attribute {name!r}")
    return getattr(import_module(f"flexagg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
