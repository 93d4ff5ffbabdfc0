"""The linear constraints that involve one unit at a time, as the interior-point search needs them.

Each unit has four local variables: P, Q, its cost's epigraph T and, for a port, its voltage Y. The interface voltage
is the P of one more unit, the last.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexagg.adp.values import MaxAffine, Quadratic
from flexagg.arrays import Floats, Ints
from flexagg.flexibility.controls import Controls
from flexagg.flexibility.system import System

P, Q, T, Y = range(4)
PAIRS = ((P, P), (P, Q), (Q, Q), (P, Y), (Q, Y), (Y, Y), (P, T), (Q, T), (Y, T), (T, T))
_VOLTAGE_WEIGHT = 0.3

_Block = tuple[Ints, Floats, Floats]  # units, coefficients (n, 4), bounds


@dataclass(frozen=True)
class LocalRows:
    """matrix·x ≤ bound. The two rows of the interface voltage come first, then the ports' facets."""

    matrix: sp.csr_array
    transposed: sp.csr_array
    squares: sp.csr_array  # takes row weights to the entries of each unit's Hessian, in the order of PAIRS
    bound: Floats
    barrier: Floats  # each row's weight in the barrier: large units count for more, so all settle at one pace
    span: Floats  # roughly how far each row's slack can vary
    unit: Ints
    first_cost_row: int

    @classmethod
    def of(cls, system: System, priced: bool) -> "LocalRows":
        controls, limits = system.controls, system.limits
        count, facets = len(controls), slice(limits.network_rows, None)
        blocks: list[_Block] = [
            _block(np.array([count, count]), np.zeros(2), p=np.array([1.0, -1.0])),
            _block(limits.unit, limits.bound[facets], limits.normal.real, limits.normal.imag, y=limits.weight[facets]),
            *_device_rows(controls),
        ]
        first_cost_row = sum(len(block[0]) for block in blocks)
        unit, coefficients, bound = map(np.concatenate, zip(*blocks, *(_cost_rows(controls) * priced), strict=True))

        size = np.abs(controls.ranges)
        costs = np.arange(len(unit)) >= first_cost_row
        group = 2 * unit + costs
        barrier = np.append(size / (size.sum() or 1.0) + 0.02 / max(count, 1), 0.0)[unit]
        barrier *= np.where(costs, 1, 4) / np.bincount(group)[group]
        barrier[:2] = _VOLTAGE_WEIGHT
        widths = np.column_stack([controls.ranges.real, controls.ranges.imag, np.zeros(count), np.full(count, 0.05)])
        span = (np.abs(coefficients) * np.vstack([widths, [0.05, 0, 0, 0]])[unit]).sum(axis=1) + 1e-12

        matrix = _scatter(coefficients, unit, count + 1)
        pairs = PAIRS if costs.any() else PAIRS[:6] if controls.ports else PAIRS[:3]
        products = np.column_stack([coefficients[:, a] * coefficients[:, b] for a, b in pairs])
        squares = sp.csr_array(_scatter(products, unit, count + 1).T)
        return cls(matrix, sp.csr_array(matrix.T), squares, bound, barrier, span, unit, first_cost_row)


def _scatter(values: Floats, unit: Ints, units: int) -> sp.csr_array:
    """Column c of `values` goes to the unit's place in block c."""
    rows, blocks = np.nonzero(values)
    shape = (len(unit), values.shape[1] * units)
    return sp.csr_array((values[rows, blocks], (rows, blocks * units + unit[rows])), shape=shape)


def _block(
    unit: Ints,
    bound: Floats,
    p: Floats | float = 0.0,
    q: Floats | float = 0.0,
    t: float = 0.0,
    y: Floats | float = 0.0,
) -> _Block:
    coefficients = np.empty((len(unit), 4))
    coefficients[:, P], coefficients[:, Q], coefficients[:, T], coefficients[:, Y] = p, q, t, y
    return unit, coefficients, bound


def _device_rows(controls: Controls) -> list[_Block]:
    count = len(controls.devices)
    low, high, ranges = controls.low[:count], controls.high[:count], controls.ranges[:count]
    in_p, in_q = np.flatnonzero(ranges.real), np.flatnonzero(ranges.imag)
    cone = np.flatnonzero((ranges.real > 0) & (ranges.imag > 0) & np.isfinite(controls.tan_phi))
    slope = -controls.tan_phi[cone] * np.sign(controls.middle.real[cone])
    return [
        _block(in_p, high.real[in_p], p=1.0),
        _block(in_p, -low.real[in_p], p=-1.0),
        _block(in_q, high.imag[in_q], q=1.0),
        _block(in_q, -low.imag[in_q], q=-1.0),
        _block(cone, np.zeros(len(cone)), p=slope, q=1.0),
        _block(cone, np.zeros(len(cone)), p=slope, q=-1.0),
    ]


def _cost_rows(controls: Controls) -> list[_Block]:
    """T ≥ each affine piece, for the units whose cost has more than one."""
    devices, blocks = controls.devices, []
    for unit in np.flatnonzero(_kinked(controls)):
        in_p, in_q = np.unique(devices.pieces_p[unit], axis=0), np.unique(devices.pieces_q[unit], axis=0)
        in_p, in_q = np.repeat(in_p, len(in_q), axis=0), np.tile(in_q, (len(in_p), 1))
        blocks.append(_block(np.full(len(in_p), unit), -in_p[:, 1] - in_q[:, 1], in_p[:, 0], in_q[:, 0], t=-1.0))
    for unit, port in enumerate(controls.ports, start=len(devices)):
        if isinstance(port.cost, MaxAffine):
            p, q, y = port.cost.slopes.T
            blocks.append(_block(np.full(len(p), unit), -port.cost.intercepts, p, q, -1.0, y))
    return blocks


def _kinked(controls: Controls) -> np.ndarray:
    devices = controls.devices
    return (np.ptp(devices.pieces_p[..., 0], axis=1) > 0) | (np.ptp(devices.pieces_q[..., 0], axis=1) > 0)


def smooth_costs(controls: Controls) -> tuple[Floats, Floats]:
    """The gradient at zero (4, units) and the Hessian (4, 4, units) of the costs that need no epigraph."""
    devices, count = controls.devices, len(controls.devices)
    gradient, hessian = np.zeros((4, len(controls) + 1)), np.zeros((4, 4, len(controls) + 1))
    straight = ~_kinked(controls)
    for axis, poly, pieces in ((P, devices.cost_p, devices.pieces_p), (Q, devices.cost_q, devices.pieces_q)):
        gradient[axis, :count] = poly[:, 0] + straight * pieces[:, 0, 0]
        hessian[axis, axis, :count] = 2 * poly[:, 1]
    gradient[T, :count] = ~straight
    for unit, port in enumerate(controls.ports, start=count):
        gradient[T, unit] = isinstance(port.cost, MaxAffine)
        if isinstance(port.cost, Quadratic):
            gradient[[P, Q, Y], unit] = port.cost.gradient
            hessian[:, :, unit][np.ix_([P, Q, Y], [P, Q, Y])] = port.cost.hessian
    return gradient, hessian
