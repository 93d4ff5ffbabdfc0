"""The certified policy: find the point of the mesh whose exact exchange is the one asked for.

The certificate proves that there is one. It is sought in the cells' barycentric coordinates, with power flows alone:
by Broyden's method for all points at once, and by Newton's from many starts for any point that this misses.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from flexagg.arrays import Bools, Complexes, Floats, Ints
from flexagg.errors import CertificateError
from flexagg.network.feeder import Flows
from flexagg.proof.enclosure import ROUNDING
from flexagg.proof.mesh import Mesh

Accepted = Callable[[Ints, Flows], tuple[Ints, Flows]]
"""Takes operating points, each with the number of the point that it is for. Gives those within the network's limits."""
_First = Callable[[Flows], Flows | None]  # the first of some operating points for one point that is accepted

_PRECISION = 1e-10  # as a share of the mesh's extent
_DIFFERENCE = 1e-5  # the step in λ for derivatives
_BATCH = 128
_SECANT_STEPS = 24
_SWEEPS = 2  # of the power flow's iteration in each of these steps


class Policy:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        corners = mesh.flows.points[:, mesh.axes]
        self._origin, self._extent = corners[0], np.ptp(corners, axis=0)
        self._corners = self._scaled(mesh.flows.points)[mesh.cells]

    def _scaled(self, points: Floats) -> Floats:
        return (points[..., self._mesh.axes] - self._origin) / self._extent

    @cached_property
    def _to_shares(self) -> Floats:
        """For each cell, the matrix that takes [x, 1] to barycentric coordinates."""
        return _inverse(np.concatenate([self._corners, np.ones((*self._corners.shape[:2], 1))], axis=2))

    def dispatch(self, points: Floats, accepted: Accepted) -> Flows:
        """For each row, an operating point within all limits that has those of its (P, Q, V) that the mesh spans."""
        if not self._mesh.axes:
            return self._mesh.flows[self._mesh.cells[0].repeat(len(points))]
        goals = self._scaled(points)
        rows, flows = self._accepted(*self._broyden(goals), accepted)
        missed = np.setdiff1d(np.arange(len(goals)), rows)
        found = flows.joined(*(self._search(row, goals[row], accepted) for row in missed.tolist()))
        return found[np.argsort(np.concatenate([rows, missed]))]

    def _broyden(self, goals: Floats) -> tuple[Ints, Flows]:
        """The rows that it solves. It moves each aim, whose interpolated dispatch has nearly that exchange."""
        feeder, (count, width) = self._mesh.system.feeder, goals.shape
        rows, aims, cells = np.arange(count), goals, np.zeros(count, dtype=int)
        inverses: Floats = np.tile(np.eye(width), (count, 1, 1))
        step, miss = 0 * goals, 0 * goals
        bend: Complexes = np.zeros((count, len(feeder.active)), dtype=complex)  # the currents beyond the interpolated
        solved = []
        with np.errstate(all="ignore"):
            for _ in range(_SECANT_STEPS):
                cells, shares = self._located(aims, cells)
                powers, vm, mixed = self._mixed(cells, shares)
                injections = feeder.injections(powers)
                currents: Complexes = mixed + bend
                for _ in range(_SWEEPS):
                    currents = feeder.relax(injections, vm, currents)
                exchange = vm * feeder.head_current(vm, currents).conj()
                reached = self._scaled(np.column_stack([exchange.real, exchange.imag, vm]))
                before, miss = miss, goals[rows] - reached
                inverses = _updated(inverses, step, before - miss)
                step, worst = np.einsum("nij,nj->ni", inverses, miss), np.abs(miss).max(axis=1)
                done, going = worst <= _PRECISION / 4, (worst > _PRECISION / 4) & (worst < 1)
                solved.append((rows[done], powers[done], vm[done], currents[done]))
                if not going.any():
                    break
                state = rows, aims + step, cells, inverses, step, miss, currents - mixed
                rows, aims, cells, inverses, step, miss, bend = (values[going] for values in state)
        rows, powers, vm, currents = map(np.concatenate, zip(*solved, strict=True))
        flows = feeder.power_flow(powers, vm, currents)
        exact = np.flatnonzero(np.abs(self._scaled(flows.points) - goals[rows]).max(axis=1) <= _PRECISION)
        return rows[exact], flows[exact]

    def _located(self, aims: Floats, guesses: Ints) -> tuple[Ints, Floats]:
        """The cell that holds each aim, or comes nearest to it, and the barycentric coordinates there."""
        padded, cells = np.column_stack([aims, np.ones(len(aims))]), guesses.copy()
        left = (np.einsum("ni,nij->nj", padded, self._to_shares[cells]) < 0).any(axis=1)
        cells[left] = (padded[left] @ self._to_shares.T).min(axis=0).argmax(axis=1)
        return cells, np.einsum("ni,nij->nj", padded, self._to_shares[cells])

    def _search(self, row: int, goal: Floats, accepted: Accepted) -> Flows:
        def first(flows: Flows) -> Flows | None:
            return self._accepted(np.full(len(flows), row), flows, accepted)[1][:1] or None

        aim = goal
        for count in (1, 4, 16):
            shares = np.append(aim, 1.0) @ self._to_shares
            cells = np.argsort(-shares.min(axis=1), kind="stable")[:count]
            found, error = self._newton(cells, shares[cells], goal, first)
            if found is not None:
                return found
            aim = goal - error
        return self._try_every_cell(goal, first)

    def _try_every_cell(self, goal: Floats, first: _First) -> Flows:
        mesh = self._mesh
        points, radii = mesh.controls
        held = np.hstack([mesh.cells, len(mesh.flows) + mesh.cell_edges])
        reach = radii[held, None] / self._extent + ROUNDING
        offsets = self._scaled(points)[held] - goal
        near = np.flatnonzero(
            ((offsets - reach).min(axis=1) <= 0).all(axis=1) & ((offsets + reach).max(axis=1) >= 0).all(axis=1)
        )
        rng = np.random.default_rng(0)
        for _ in range(8):
            for cells in np.array_split(near, 1 + len(near) // _BATCH):
                found, _ = self._newton(cells, rng.dirichlet(np.ones(mesh.cells.shape[1]), len(cells)), goal, first)
                if found is not None:
                    return found
        raise CertificateError("the dispatch for this set-point exists, but Newton's method did not find it")

    def _newton(self, cells: Ints, shares: Floats, goal: Floats, first: _First) -> tuple[Flows | None, Floats]:
        """A solution if one is found, and how far the first start's exact exchange is from its interpolation."""
        width = self._corners.shape[1]
        shares = np.maximum(shares, 0.0) + ~(shares > 0).any(axis=1, keepdims=True)  # a flat cell gives no start
        shares /= shares.sum(axis=1, keepdims=True)
        nudges = np.vstack([np.zeros(width), np.eye(width)[1:] - np.eye(width)[0]])
        error = np.zeros(len(goal))
        for iteration in range(12):
            if not len(cells):
                break
            nudged = np.concatenate(shares[:, None, :] + _DIFFERENCE * nudges)
            flows = self._mesh.system.feeder.power_flow(*self._mixed(cells.repeat(width), nudged))
            reached = self._scaled(flows.points).reshape(len(cells), width, -1)
            if iteration == 0:
                error = np.nan_to_num(reached[0, 0] - shares[0] @ self._corners[cells[0]])
            miss = goal - reached[:, 0]
            done = np.abs(miss).max(axis=1) <= _PRECISION
            if done.any() and (found := first(flows[width * np.flatnonzero(done)])) is not None:
                return found, error
            slopes = np.nan_to_num(reached[:, 1:] - reached[:, :1]) / _DIFFERENCE
            shares = shares + (miss[:, None, :] @ _inverse(slopes))[:, 0] @ nudges[1:]
            going: Bools = ~done & (shares.min(axis=1) > -2.0)
            cells, shares = cells[going], shares[going]
        return None, error

    def _mixed(self, cells: Ints, shares: Floats) -> tuple[Complexes, Floats, Complexes]:
        """The powers, the interface voltage and the currents, interpolated."""
        flows, starts = self._mesh.flows, np.arange(len(cells) + 1) * shares.shape[1]
        weights = sp.csr_array((shares.ravel(), self._mesh.cells[cells].ravel(), starts), (len(cells), len(flows)))
        return weights @ flows.powers, weights @ flows.vm, weights @ flows.currents

    def _accepted(self, rows: Ints, flows: Flows, accepted: Accepted) -> tuple[Ints, Flows]:
        """Inside its cell a solution keeps the limits by proof. Just outside it may still, so the test is direct."""
        kept = self._mesh.system.controls.device_excess(flows.powers).max(axis=1, initial=0.0) <= 2 * ROUNDING
        return accepted(rows[kept], flows[kept])


def _updated(inverses: Floats, steps: Floats, changes: Floats) -> Floats:
    """Broyden's update of inverse Jacobians, so that each takes its last change to its last step."""
    expected, along = np.einsum("nij,nj->ni", inverses, changes), np.einsum("ni,nij->nj", steps, inverses)
    scale = (along * changes).sum(axis=1, keepdims=True)
    along = np.divide(along, scale, out=0 * along, where=scale != 0)
    return inverses + (steps - expected)[:, :, None] * along[:, None, :]


def _inverse(matrices: Floats) -> Floats:
    """Flat cells get a large but finite inverse, which ranks them last."""
    singular = np.abs(np.linalg.det(matrices)) < 1e-18
    jolt = 1e-6 * np.sin(np.arange(1.0, 1 + matrices[0].size) ** 2).reshape(matrices.shape[1:])
    return np.linalg.inv(matrices + singular[:, None, None] * jolt)
