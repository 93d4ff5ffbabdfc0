"""How a feeder's outputs c_w·v0 + c_z·i answer to its units, for a batch of operating points.

The first two outputs are P and Q at the interface, the others are magnitudes. To first order di = conj(ds / v).
The interface voltage is the P of one more unit, the last. Steps and gradients hold P and Q in turn.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from flexagg.arrays import Bools, Complexes, Floats, Ints
from flexagg.network.feeder import Feeder
from flexagg.network.injections import Dependent, Injections, factors

Row = tuple[Complexes, Complexes]  # the coefficients of v0 and of i


class Outputs(NamedTuple):
    """A limit moves with d_w·v0 + d_z·i, along its output's direction. Mostly d is c."""

    c_w: Complexes
    c_z: Complexes
    d_w: Complexes
    d_z: Complexes
    by_current: Complexes  # d_z with a column for each unit, in that unit's sign
    squares: Floats  # its squared modulus
    turn: Complexes  # j for Q, and -j for an output that is taken across its own direction

    @classmethod
    def of(cls, feeder: Feeder, c: Row, d: Row | None = None) -> "Outputs":
        by_current = np.zeros((len(c[0]), len(feeder.signs) + 1), dtype=complex)
        by_current[:, :-1] = (d or c)[1][:, feeder.unit_columns] * feeder.signs
        return cls(*c, *(d or c), by_current, np.abs(by_current) ** 2, np.ones(len(c[0]), dtype=complex))

    @classmethod
    def of_exchange(cls, feeder: Feeder) -> "Outputs":
        head = cls.of(feeder, (np.full(2, feeder.head_w), np.tile(feeder.head_z, (2, 1))))
        return head._replace(turn=np.array([1, 1j]))

    def picked(self, rows: Ints | Bools) -> "Outputs":
        return Outputs._make(values[rows] for values in self)

    def joined(self, other: "Outputs") -> "Outputs":
        return Outputs._make(map(np.concatenate, zip(self, other, strict=True)))

    def with_across(self, rows: Ints) -> "Outputs":
        """Followed by these once more, across their own directions."""
        return self.joined(self.picked(rows)._replace(turn=np.full(len(rows), -1j))) if len(rows) else self


class Linearisation:
    """At the voltages `own` of the active nodes. Unless `vm_moves`, its products leave the interface voltage out."""

    def __init__(
        self,
        feeder: Feeder,
        outputs: Outputs,
        vm: Floats,
        own: Complexes,
        injections: Injections,
        vm_moves: bool = True,
    ) -> None:
        self._feeder, self._outputs, self._vm, self._vm_moves = feeder, outputs, vm[:, None], vm_moves
        inverse = np.reciprocal(own).conj()
        self.currents: Complexes = injections.at(own).conj() * inverse
        phasors = self._vm * outputs.c_w + self.currents @ outputs.c_z.T
        self._phase = np.sign(phasors).conj()
        self._phase[:, :2] = self._vm
        self._phase *= outputs.turn
        self.values: Floats = (self._phase * phasors).real
        self._feedback = self.currents * inverse  # exactly, di = conj(ds / v) - feedback·conj(dv) + following·dv
        self._following: Complexes | None = None
        self._factors: Floats | None = None  # ds over the change of a set-point, in the form of a step
        if isinstance(injections, Dependent):
            self._depend(injections, own)
        self._columns, self._signs = _unit_places(feeder)
        self._per_power = inverse.take(self._columns, axis=1)

    def _depend(self, injections: Dependent, own: Complexes) -> None:
        """ds gains slope·d|v|, where d|v| = (conj(v)·dv + v·conj(dv)) / 2|v|."""
        feeder, vm = self._feeder, np.abs(own)
        assert feeder.shares is not None
        self._following = injections.slope(vm).conj() / (2 * vm)
        self._feedback = self._feedback - self._following * own / own.conj()
        scale = np.full((len(vm), len(feeder.signs) + 1), 1 + 1j)
        scale[:, :-1] = factors(feeder.shares, vm[:, feeder.unit_columns])
        self._factors = scale.view(float)

    @cached_property
    def _by_vm(self) -> Floats:
        """The column of J for the interface voltage."""
        w, outputs = self._feeder.active_w, self._outputs
        fed_back = self._feedback * w.conj()
        if self._following is not None:
            fed_back -= self._following * w
        by_vm = (self._phase * (outputs.d_w - fed_back @ outputs.d_z.T)).real
        by_vm[:, :2] += self.values[:, :2] / self._vm
        return by_vm

    def _scaled(self, powers: Floats) -> Floats:
        return powers if self._factors is None else powers * self._factors

    def _by_voltage(self, weights: Complexes) -> Complexes:
        """The x with Re(weights·di) = -Re(x·dv) at fixed set-points."""
        through = np.conj(weights * self._feedback)
        return through if self._following is None else through - weights * self._following

    def correct(self, multiplier: Floats, adjoint: Complexes, sweeps: int = 1) -> Complexes:
        """Improve the adjoint of Σ multiplier·output. From it follows what the first-order gradient leaves out."""
        first, signed = (multiplier * self._phase) @ self._outputs.d_z, self._per_power * self._signs
        for _ in range(sweeps):
            adjoint = -self._feeder.z.own_transposed(self._by_voltage(first + adjoint))
        self._adjoint = adjoint
        self.correction = self._scaled((adjoint.take(self._columns, axis=1) * signed).view(float))
        if self._vm_moves:
            self.correction[:, -2] = self._correction_in_vm()
        self.unit_prices: Complexes = (first + adjoint).take(self._columns, axis=1) * signed
        return adjoint

    def _correction_in_vm(self) -> Floats:
        return -(self._by_voltage(self._adjoint) @ self._feeder.active_w).real

    def slope_in_vm(self, multiplier: Floats) -> Floats:
        """The exact derivative of Σ multiplier·output by the interface voltage."""
        return np.vecdot(self._by_vm, multiplier) + self._correction_in_vm()

    def times(self, step: Floats) -> Floats:
        """J·dx."""
        currents = self._scaled(step).view(complex).conj() * self._per_power
        change = (self._phase * (currents @ self._outputs.by_current.T)).real
        return change + self._by_vm * step[:, -2:-1] if self._vm_moves else change

    def voltage_swing(self, step: Floats) -> Floats:
        """The largest change of any voltage phasor."""
        currents = np.zeros_like(self._feedback)
        np.add.at(currents.T, self._columns, (step.view(complex).conj() * self._per_power * self._signs).T)
        return np.abs(self._feeder.z.own_voltages(currents)).max(axis=1)

    def transposed(self, multiplier: Floats) -> Floats:
        """Jᵀ·μ."""
        gradient = (((multiplier * self._phase) @ self._outputs.by_current) * self._per_power).view(float)
        if self._vm_moves:
            gradient[:, -2] = np.vecdot(self._by_vm, multiplier)
        return self._scaled(gradient)

    def mobility(self, by_unit: Floats) -> Floats:
        """Roughly the diagonal of J·diag(by_unit)·Jᵀ."""
        through_powers = by_unit @ self._outputs.squares.T
        return through_powers + self._by_vm**2 * by_unit[:, -1:] if self._vm_moves else through_powers

    def jacobian(self, chosen: tuple[Ints, Ints] | tuple[slice, slice]) -> Floats:
        """These (problems, outputs) of J, with the units along a third axis."""
        rows = self._phase[chosen][:, :, None] * self._outputs.by_current[chosen[1]]
        rows *= self._per_power[:, None, :]
        if self._vm_moves:
            rows[:, :, -1] = self._by_vm[chosen]
        return rows.view(float) if self._factors is None else rows.view(float) * self._factors[:, None, :]


@lru_cache(1)
def _unit_places(feeder: Feeder) -> tuple[Ints, Complexes]:
    """The units' columns and signs. The interface voltage injects nothing."""
    return np.append(feeder.unit_columns, 0), np.append(feeder.signs, 0j)
