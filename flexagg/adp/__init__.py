"""Feasibility-preserving approximate dynamic programming on a tree. Knows nothing of grids."""

from flexagg.lazy import lazy_exports

_HOMES = {
    "Subproblem": "subproblem",
    "TreeProblem": "problem",
    "TreeSolution": "problem",
    "Message": "messages",
    "Zero": "values",
    "Quadratic": "values",
    "MaxAffine": "values",
    "PiecewiseQuadratic": "values",
    "project_model": "regions",
    "exact_value": "exact",
    "value_oracle": "pinned",
    "fit_max_affine": "fitting",
    "add_region": "embedding",
    "add_value": "embedding",
    "sample_decisions": "sampling",
    "trace_outline": "boundary",
    "BoundaryPoint": "boundary",
    "ControlProblem": "control",
}

__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
