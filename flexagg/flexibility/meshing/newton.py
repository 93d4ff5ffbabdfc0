"""The linear algebra of one interior-point step, for a batch of problems."""

import numpy as np

from flexagg.arrays import Bools, Complexes, Floats, Ints
from flexagg.flexibility.meshing.rows import P, Q, T, Y
from flexagg.grid.feeder import Feeder

_TINY = 1e-9


class Linearisation:
    """The outputs c_w·v0 + c_z·i and their first-order sensitivities, which take di = conj(ds / v).

    The first two outputs are P and Q, the others are magnitudes. Each `circular` output gets one more row in the
    Jacobian, across its own direction: a rating is a circle, and the step must see it bend.
    """

    def __init__(
        self,
        feeder: Feeder,
        c_w: Complexes,
        c_z: Complexes,
        circular: Ints,
        vm: Floats,
        currents: Complexes,
        voltages: Complexes,
    ) -> None:
        self._feeder, self._c_z, self.circular = feeder, c_z, circular
        own = voltages[:, feeder.active]
        outputs = vm[:, None] * c_w + currents @ c_z.T
        self._phase = outputs.conj() / (np.abs(outputs) + 1e-300)
        self._phase[:, 0], self._phase[:, 1] = vm, 1j * vm
        self.values: Floats = (self._phase * outputs).real.T
        self._per_power = feeder.signs / own[:, feeder.unit_columns].conj()
        self._feedback = currents / own.conj()  # di = conj(ds / v) - feedback·conj(dv)

        rows = np.concatenate([np.arange(len(c_w)), circular])
        phase = np.hstack([self._phase, -1j * self._phase[:, circular]])
        sensitivity = np.empty((len(vm), len(rows), len(feeder.signs) + 1), dtype=complex)
        np.multiply(c_z[:, feeder.unit_columns][rows], self._per_power[:, None, :], out=sensitivity[:, :, :-1])
        sensitivity[:, :, -1] = (c_w - (self._feedback * feeder.w[feeder.active].conj()) @ c_z.T)[:, rows]
        sensitivity *= phase[:, :, None]
        sensitivity[:, :2, -1] += self.values[:2].T / vm[:, None]
        # (problems, outputs, 2·units): the real part is by P and the imaginary part by Q.
        self.jacobian: Floats = sensitivity.view(float)

    def correct(self, multiplier: Floats, adjoint: Complexes) -> Complexes:
        """Improve the adjoint of Σ multiplier·output, and from it find what the Jacobian's gradient leaves out."""
        feeder = self._feeder
        first = (multiplier.T * self._phase) @ self._c_z
        extra = adjoint.T
        for _ in range(2):
            extra = -feeder.z.own_transposed(np.conj((first + extra) * self._feedback))
        missed = (extra[:, feeder.unit_columns] * self._per_power).T
        in_vm = -(np.conj(extra * self._feedback) @ feeder.w[feeder.active]).real
        self.correction: Floats = np.array([np.vstack([missed.real, in_vm]), np.vstack([missed.imag, 0 * in_vm])])
        self.unit_prices: Complexes = ((first + extra)[:, feeder.unit_columns] * self._per_power).T
        self.vm_price: Floats = np.einsum("nm,mn->n", self.jacobian[:, : len(multiplier), -2], multiplier) * 0
        return extra.T


def newton_step(
    linear: Linearisation,
    gradient: Floats,
    hessian: Floats,
    output_gradient: Floats,
    output_stiffness: Floats,
    ports: Ints,
    free: Bools,
    vm_free: Bools,
) -> tuple[Floats, Floats, Floats]:
    """Minimise the quadratic model subject to dy = J·dx. Returns dx, dy and the multipliers μ of that equation.

    With D the units' Hessians and W the outputs' stiffness, (J·D⁻¹·Jᵀ + W⁻¹)·μ = W⁻¹·g_y - J·D⁻¹·g. A port's own rows
    tie its powers to its voltage, by dx = -K·dy; its column of the identity in W⁻¹ then becomes that of I + J·K.
    """
    jacobian = linear.jacobian
    count, size = jacobian.shape[:2]
    epigraph = _eliminate_epigraphs(gradient, hessian)
    inverse = _invert_blocks(hessian, free, vm_free)
    softness = 1 / np.maximum(output_stiffness, _TINY).T
    at_ports = 2 + np.arange(len(ports))
    softness[:, at_ports] = 0.0

    scaled = jacobian * _interleave(inverse[0], inverse[2])[:, None, :]
    if inverse[1].any():
        cross = inverse[1].T[:, None, :]
        scaled[:, :, 0::2] += jacobian[:, :, 1::2] * cross
        scaled[:, :, 1::2] += jacobian[:, :, 0::2] * cross
    matrix = scaled @ jacobian.transpose(0, 2, 1)
    diagonal = matrix.reshape(count, -1)[:, :: size + 1]
    diagonal += softness + 1e-13 * diagonal
    right = softness * output_gradient.T - (scaled @ _interleave(gradient[P], gradient[Q])[:, :, None])[:, :, 0]

    if len(ports):
        tie = _times(inverse[:, ports], hessian[3, ports], hessian[4, ports])
        give = 1 / np.maximum(hessian[5, ports] - (hessian[3:5, ports] * tie).sum(axis=0), _TINY)
        push = gradient[Y, ports] - (gradient[:2, ports] * tie).sum(axis=0)
        columns = jacobian[:, :, 2 * ports] * tie[0].T[:, None] + jacobian[:, :, 2 * ports + 1] * tie[1].T[:, None]
        columns[:, at_ports, np.arange(len(ports))] += 1.0
        matrix += (columns * give.T[:, None]) @ columns.transpose(0, 2, 1)
        right += (columns @ (give * push).T[:, :, None])[:, :, 0]

    multiplier = _solve(matrix, right)
    reaction = (multiplier[:, None, :] @ jacobian)[:, 0].T
    step = np.zeros_like(gradient)
    step[:2] = -_times(inverse, gradient[P] + reaction[0::2], gradient[Q] + reaction[1::2])
    if len(ports):
        step[Y, ports] = give * ((multiplier[:, None, :] @ columns)[:, 0].T - push)
        step[:2, ports] -= tie * step[Y, ports]
    if epigraph is not None:
        step[T] = -epigraph * (gradient[T] + hessian[6] * step[P] + hessian[7] * step[Q] + hessian[8] * step[Y])
    return step, (jacobian @ _interleave(step[P], step[Q])[:, :, None])[:, :, 0].T, multiplier.T


def _solve(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        if len(matrix) == 1:
            return np.full_like(right, np.nan)
        return np.vstack([_solve(one[None], other[None]) for one, other in zip(matrix, right, strict=True)])


def _interleave(p: Floats, q: Floats) -> Floats:
    both = np.empty((p.shape[1], 2 * len(p)))
    both[:, 0::2], both[:, 1::2] = p.T, q.T
    return both


def _times(blocks: Floats, p: Floats, q: Floats) -> Floats:
    return np.array([blocks[0] * p + blocks[1] * q, blocks[1] * p + blocks[2] * q])


def _eliminate_epigraphs(gradient: Floats, hessian: Floats) -> Floats | None:
    """Take the Schur complement of T in place, and return 1/H_TT (0 for units without an epigraph)."""
    if len(hessian) < 10:
        return None
    inverse = np.divide(1.0, hessian[9], out=np.zeros_like(hessian[9]), where=hessian[9] > 0)
    share = hessian[6:9] * inverse
    hessian[:6] -= share[[0, 0, 1, 0, 1, 2]] * hessian[[6, 7, 7, 8, 8, 8]]
    gradient[[P, Q, Y]] -= share * gradient[T]
    return inverse


def _invert_blocks(hessian: Floats, free: Bools, vm_free: Bools) -> Floats:
    """The inverse of each unit's 2×2 block (PP, PQ, QQ), with zeros for the variables that are held."""
    in_p, in_q = free[0, :, None], free[1, :, None]
    pp, qq, pq = np.where(in_p, hessian[0], 1.0), np.where(in_q, hessian[2], 1.0), hessian[1] * (in_p & in_q)
    inverse = np.array([qq * in_p, -pq, pp * in_q]) / np.maximum(pp * qq - pq * pq, 1e-14 * pp * qq)
    inverse[0, -1] *= vm_free
    return inverse
