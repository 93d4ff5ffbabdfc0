"""The linear algebra of one interior-point step, for a batch of problems; docs/search.md derives it."""

from typing import NamedTuple

import numpy as np

from flexagg.arrays import Complexes, Floats, Ints
from flexagg.search.rows import PP, PQ, PT, PY, QQ, QT, QY, TT, YT, YY, P, Q, T, UnitModel, Y, entries
from flexagg.search.sensitivity import Linearisation

# Which limits enter the Newton matrix, by their stiffness over the units' own. More give a truer step, at a cubic cost.
_FELT = 0.1  # a softer one stays out
_BINDING = 20.0  # the matrix has room for as many as are this stiff in the median problem,
_SPARE = 20  # and for this many more
_FEW = 100  # rows in the whole batch: so few are all taken, since choosing would take longer

_TINY = 1e-9  # the least stiffness that is inverted
_RIDGE = 1e-13  # of the diagonal: keeps the matrix regular where two limits are the same
_LEAST_DETERMINANT = 1e-14  # of PP·QQ: below it, a block's determinant is rounding


class Model(NamedTuple):
    """A quadratic in each unit's own variables and in the outputs."""

    gradient: Floats
    hessian: Floats  # in the order of PAIRS
    output_gradient: Floats
    output_stiffness: Floats


class _Inverse(NamedTuple):
    """D⁻¹, of each unit's 2×2 block of powers."""

    diagonal: Floats
    crossed: Complexes | None  # j times its other entry, unless all of those are zero

    def times(self, powers: Floats) -> Floats:
        """For (problems, any number, powers)."""
        product = powers * self.diagonal[:, None]
        if self.crossed is not None:  # j·conj swaps P and Q
            product += (powers.view(complex).conj() * self.crossed[:, None]).view(float)
        return product


class _Ties(NamedTuple):
    """The children, once their powers are eliminated in favour of their voltages."""

    tie: Complexes  # K
    give: Floats  # the inverse of the stiffness that is left in Y
    push: Floats  # the gradient that is left in Y
    columns: Floats  # of I + J·K


def newton_step(linear: Linearisation, model: Model, units: UnitModel) -> tuple[Floats, Floats]:
    """Minimise the model subject to dy = J·dx. Returns dx and the multipliers μ of that equation.

    With D the units' Hessians and W the outputs' stiffness, (J·D⁻¹·Jᵀ + W⁻¹)·μ = W⁻¹·g_y - J·D⁻¹·g. A child's own rows
    tie its powers to its voltage, by dx = -K·dy; its column of the identity in W⁻¹ then becomes that of I + J·K.
    The model is overwritten.
    """
    children, multiplier, gradient = units.children, model.output_gradient, model.gradient[:, units.powers]
    epigraph = _eliminate_epigraphs(model, units.count)
    inverse = _invert_blocks(model.hessian, units)
    stiff = _stiff_outputs(linear, model.output_stiffness, inverse, 2 + len(children))
    wish, softness = multiplier[stiff], 1 / np.maximum(model.output_stiffness[stiff], _TINY)
    if wish.size < multiplier.size:  # the other outputs keep their pull
        multiplier[stiff] = 0.0
        gradient += linear.transposed(multiplier)
    if len(children):
        softness[:, 2 : 2 + len(children)] = 0.0  # their columns come from their ties

    jacobian = linear.jacobian(stiff)
    scaled = inverse.times(jacobian)
    matrix, right = scaled @ jacobian.transpose(0, 2, 1), softness * wish - np.vecdot(scaled, gradient[:, None])
    diagonal = matrix.reshape(len(matrix), -1)[:, :: matrix.shape[1] + 1]
    diagonal += softness + _RIDGE * diagonal
    ties = _tie_children(model, inverse, jacobian, units) if len(children) else None
    if ties is not None:
        matrix += (ties.columns * ties.give[:, None]) @ ties.columns.transpose(0, 2, 1)
        right += np.vecdot(ties.columns, (ties.give * ties.push)[:, None])
    solution = multiplier[stiff] = _solve(matrix, right)

    powers = -inverse.times(gradient[:, None] + solution[:, None] @ jacobian)[:, 0]
    if ties is None and epigraph is None:
        return powers, multiplier
    step = np.concatenate([powers, np.zeros_like(powers)], axis=1)
    dx, slopes, bends = (entries(values, units.count) for values in (step, model.gradient, model.hessian))
    if ties is not None:
        rise = dx[Y][:, children] = ties.give * ((solution[:, None] @ ties.columns)[:, 0] - ties.push)
        units.complex(step)[:, children] -= ties.tie * rise
    if epigraph is not None:
        dx[T][:] = -epigraph * (slopes[T] + bends[PT] * dx[P] + bends[QT] * dx[Q] + bends[YT] * dx[Y])
    return step, multiplier


def _eliminate_epigraphs(model: Model, units: int) -> Floats | None:
    """Take the Schur complement of T in place, and return 1/H_TT (0 for units without an epigraph)."""
    if model.hessian.shape[1] <= TT * units:
        return None
    slopes, bends = entries(model.gradient, units), entries(model.hessian, units)
    inverse = np.divide(1.0, bends[TT], out=np.zeros(bends[TT].shape), where=bends[TT] > 0)
    for variable, with_t, others in (
        (P, PT, ((PP, PT), (PQ, QT), (PY, YT))),
        (Q, QT, ((QQ, QT), (QY, YT))),
        (Y, YT, ((YY, YT),)),
    ):
        share = bends[with_t] * inverse
        slopes[variable] -= share * slopes[T]
        for entry, other in others:
            bends[entry] -= share * bends[other]
    return inverse


def _invert_blocks(hessian: Floats, units: UnitModel) -> _Inverse:
    if hessian.shape[1] <= PQ * units.count:
        return _Inverse(1 / hessian, None)
    diagonal, crossed = units.complex(hessian), hessian[:, PQ * units.count : (PQ + 1) * units.count]
    product = diagonal.real * diagonal.imag
    scale = 1j * (1 / np.maximum(product - crossed**2, _LEAST_DETERMINANT * product))
    return _Inverse((diagonal.conj() * scale).view(float), -crossed * scale)


def _stiff_outputs(
    linear: Linearisation, stiffness: Floats, inverse: _Inverse, first: int
) -> tuple[Ints, Ints] | tuple[slice, slice]:
    """For each problem, the `first` outputs, which are the exchange and the children's voltages, and the stiffest."""
    if stiffness[:, first:].size <= _FEW:
        return slice(None), slice(None)
    felt = stiffness * linear.mobility(inverse.diagonal[:, 0::2] + inverse.diagonal[:, 1::2])
    limits = felt[:, first:]
    count = (limits > _FELT).sum(axis=1).max()
    if count > _SPARE:  # one degenerate problem, with a whole feeder on its voltage limit, must not slow down the batch
        count = min(count, _SPARE + np.sort((limits > _BINDING).sum(axis=1))[len(felt) // 2])
    if count == limits.shape[1]:
        return slice(None), slice(None)
    felt[:, :first] = np.inf
    return np.arange(len(felt))[:, None], (-felt).argsort(axis=1, kind="stable")[:, : first + count]


def _tie_children(model: Model, inverse: _Inverse, jacobian: Floats, units: UnitModel) -> _Ties:
    children, bends, each = units.children, entries(model.hessian, units.count), np.arange(len(units.children))
    with_y = bends[PY] + 1j * bends[QY]
    tie = inverse.times(with_y.view(float)[:, None])[:, 0].view(complex)[:, children]

    def along(by_power: Complexes) -> Floats:
        return (by_power[:, children] * tie.conj()).real

    columns = jacobian[:, :, 2 * children] * tie.real[:, None] + jacobian[:, :, 2 * children + 1] * tie.imag[:, None]
    columns[:, 2 + each, each] += 1.0
    return _Ties(
        tie=tie,
        give=1 / np.maximum(bends[YY][:, children] - along(with_y), _TINY),
        push=model.gradient[:, Y * units.count + children] - along(units.complex(model.gradient)),
        columns=columns,
    )


def _solve(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        if len(matrix) == 1:
            return np.full_like(right, np.nan)
        return np.vstack([_solve(one[None], other[None]) for one, other in zip(matrix, right, strict=True)])
