"""Put a child's set and value function into its parent's Pyomo model: the paper's (9)."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.modeling import unique_component_name
from scipy.linalg import null_space

from flexagg.adp.values import MaxAffine, PiecewiseQuadratic, Quadratic, ValueFunction, Zero
from flexagg.arrays import Floats
from flexagg.errors import InputError, NoSolutionError
from flexagg.sets.ellipsoid import Ellipsoid
from flexagg.sets.hull import unit_rows
from flexagg.sets.polytope import Polytope, as_weights


def add_region(block: Any, variables: Any, region: Polytope | Ellipsoid, *, scales: ArrayLike | None = None) -> Any:
    """Keep `variables` (Vars or expressions, one per axis) in the set. Gives the new sub-block of `block`.

    Rows are measured in `scales`, a typical width per axis, so that a solver's tolerance means the same for all.
    """
    x, widths = _coordinates(variables, region.dimension), as_weights(scales, region.dimension)
    if region.is_empty:
        raise NoSolutionError("The set is empty, so a model that includes it has no solution.")
    part = new_block(block, "region")
    part.inside, part.flat = pyo.ConstraintList(), pyo.ConstraintList()
    if isinstance(region, Ellipsoid):
        inverse, E = np.linalg.pinv(region.semi_axes), null_space(region.semi_axes.T).T
        f = E @ region.centre
        if len(inverse):
            part.inside.add(sum((_dot(row, x) - float(row @ region.centre)) ** 2 for row in inverse) <= 1)
    else:
        E, f = region.E, region.f
        for row, limit in zip(*_scaled(region.A, region.b, widths), strict=True):
            if row.any():
                part.inside.add((None, _dot(row, x), float(limit)))
    for row, level in zip(*_scaled(E, f, widths), strict=True):
        if row.any():
            part.flat.add((_dot(row, x), float(level)))
    return part


def add_value(block: Any, variables: Any, value: ValueFunction) -> Any:
    """An expression to add to the objective. It equals value(variables) once that objective is minimised.

    Piecewise functions add variables and linear constraints in a new sub-block of `block`.
    """
    if isinstance(value, Zero):
        return 0.0
    if isinstance(value, Quadratic):
        x = _coordinates(variables, len(value.gradient))
        squares = sum(z * _dot(row / 2, x) for z, row in zip(x, value.hessian, strict=True))
        return squares + _dot(value.gradient, x) + value.constant
    if isinstance(value, MaxAffine):
        return _epigraph(new_block(block, "value"), _coordinates(variables, value.slopes.shape[1]), value)
    if isinstance(value, PiecewiseQuadratic):
        return _segments(new_block(block, "value"), _coordinates(variables, 1)[0], value)
    raise InputError(f"Expected a value function from flexagg.adp, got {type(value).__name__}.")


def new_block(block: Any, name: str) -> Any:
    """An empty sub-block, under a name that is still free."""
    part = pyo.Block(concrete=True)
    block.add_component(unique_component_name(block, f"{name}_{len(block.component_map())}"), part)
    return part


def replace_objective(model: Any, cost: Any) -> None:
    """Make the model minimise `cost` and nothing else."""
    for objective in list(model.component_data_objects(pyo.Objective, active=True)):
        objective.deactivate()
    new_block(model, "objective").cost = pyo.Objective(expr=cost)


def _scaled(rows: Floats, right: Floats, widths: Floats) -> tuple[Floats, Floats]:
    rows, right = unit_rows(rows * widths, right)
    return rows / widths, right


def _epigraph(part: Any, x: list[Any], value: MaxAffine) -> Any:
    size = float(np.abs(value.slopes).max()) or 1.0  # keeps the rows near unit length, whatever the currency
    start = value([getattr(z, "value", None) or 0.0 for z in x]) / size
    part.height, part.pieces = pyo.Var(initialize=start), pyo.ConstraintList()
    for slope, intercept in zip(value.slopes / size, value.intercepts / size, strict=True):
        part.pieces.add(part.height >= _dot(slope, x) + float(intercept))
    return size * part.height


def _segments(part: Any, z: Any, value: PiecewiseQuadratic) -> Any:
    """A variable per piece, for how far z goes into it. Slopes rise, so a minimiser fills them in order."""
    widths = np.diff(value.breakpoints).tolist()
    part.used = pyo.Var(range(len(widths)), bounds=lambda _, k: (0.0, widths[k]), initialize=0.0)
    used = list(part.used.values())
    part.total = pyo.Constraint(expr=(z - sum(used), float(value.breakpoints[0])))
    return float(value.values[0]) + _dot(value.slopes, used) + _dot(value.curvatures / 2, [d**2 for d in used])


def _coordinates(variables: Any, n: int) -> list[Any]:
    if hasattr(variables, "is_indexed"):
        variables = variables.values() if variables.is_indexed() else [variables]
    if len(x := list(variables)) != n:
        raise InputError(f"Expected {n} variables, one per axis, got {len(x)}.")
    return x


def _dot(row: Floats, x: list[Any]) -> Any:
    return sum(a * z for a, z in zip(row.tolist(), x, strict=True) if a)
