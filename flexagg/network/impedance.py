"""Products with a feeder's impedance matrix Z, and upper bounds on products with its entrywise modulus.

Z maps the currents injected at some `columns` of the nodes to the voltages of all nodes, with node 0 grounded. All
batches have one row for each case.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from flexagg.arrays import Complexes, Floats, Ints

_DENSE_ENTRIES = 150_000  # up to this size, dense products beat sparse sweeps


def impedance(admittance: sp.csr_array, columns: Ints, outputs: sp.csr_array) -> "SparseImpedance":
    """The faster form of Z for this size. `outputs` maps voltages to the quantities that have limits."""
    dense = admittance.shape[0] * len(columns) <= _DENSE_ENTRIES
    return (DenseImpedance if dense else SparseImpedance)(admittance, columns, outputs)


def _factor(matrix: sp.sparray, ordering: str = "NATURAL") -> SuperLU:
    return splu(sp.csc_array(matrix), ordering, diag_pivot_thresh=1e-6, options={"SymmetricMode": True})


def _comparison(triangle: sp.sparray) -> SuperLU:
    """For a triangular T, |T⁻¹| ≤ M⁻¹, where M has the diagonal |T| and -|T| off it. On a tree they are equal."""
    modulus = abs(triangle)
    matrix = sp.csc_array(2 * sp.diags_array(modulus.diagonal()) - modulus)
    return splu(matrix, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


class SparseImpedance:
    """Z as an LU factorisation. On a radial feeder every product is one sweep up the tree and one down."""

    def __init__(self, admittance: sp.csr_array, columns: Ints, outputs: sp.csr_array) -> None:
        self._size = admittance.shape[0]
        self._columns = columns
        self._outputs = outputs
        self._lu = _factor(admittance[1:, 1:], "MMD_AT_PLUS_A")

    def solve(self, injected: Complexes, transposed: bool = False) -> Complexes:
        """Z, or its transpose, times currents that are given at every node."""
        result = np.zeros(injected.shape, dtype=complex)
        result[:, 1:] = self._lu.solve(np.asarray(injected[:, 1:].T, dtype=complex), "T" if transposed else "N").T
        return result

    def _spread(self, values: np.ndarray) -> np.ndarray:
        full = np.zeros((len(values), self._size), dtype=values.dtype)
        full[:, self._columns] = values
        return full

    def voltages(self, currents: Complexes) -> Complexes:
        """Z·i at every node."""
        return self.solve(self._spread(currents))

    def own_voltages(self, currents: Complexes) -> Complexes:
        """Z·i at the columns."""
        return self.voltages(currents)[:, self._columns]

    def own_transposed(self, weights: Complexes) -> Complexes:
        """Zᵀ·x at the columns, for x at the columns."""
        return self.solve(self._spread(weights), transposed=True)[:, self._columns]

    def rows(self, functionals: Complexes) -> Complexes:
        """C·Z for dense rows C over the nodes."""
        return self.solve(functionals, transposed=True)[:, self._columns]

    def own_bound(self, moduli: Floats) -> Floats:
        """At least |Z|·x at the columns, for x ≥ 0. Linear in x."""
        bound = np.zeros((len(moduli), self._size))
        bound[:, 1:] = self._sweeps(moduli)[1][self._lu.perm_c].T
        return bound[:, self._columns]

    def output_bound(self, moduli: Floats, rows: Ints) -> Floats:
        """At least |C·Z|·x for some rows of the outputs C, for x ≥ 0."""
        lead, rest, in_loop = self._split_outputs
        up, down = self._sweeps(moduli)
        bound = np.asarray((lead[rows] @ up + rest[rows] @ down).T)
        exact = np.flatnonzero(in_loop[rows])
        bound[:, exact] = moduli @ self._loop_rows[np.cumsum(in_loop)[rows[exact]] - 1].T
        return bound

    def _sweeps(self, moduli: Floats) -> tuple[Floats, Floats]:
        """Bounds on |L⁻¹|·x and |U⁻¹|·|L⁻¹|·x, in the order of elimination."""
        lower, upper = self._comparisons
        permuted = np.empty((self._size - 1, len(moduli)), order="F")
        permuted[self._lu.perm_r] = self._spread(moduli)[:, 1:].T
        up = lower.solve(permuted)
        return up, upper.solve(up)

    @cached_property
    def _comparisons(self) -> tuple[SuperLU, SuperLU]:
        return _comparison(self._lu.L), _comparison(self._lu.U)

    @cached_property
    def _split_outputs(self) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
        """|B| and |R| with C = B·U + R, so that C·Z = B·L⁻¹ + R·U⁻¹·L⁻¹.

        A branch current is a small difference of two large voltage terms, so |C|·|Z| would be useless. B cancels
        the entry that is eliminated first, and on a tree nearly all of the other with it. In a loop it does not.
        """
        outputs = sp.csr_array(self._outputs[:, 1:][:, np.argsort(self._lu.perm_c)])
        outputs.sort_indices()
        upper = sp.csr_array(self._lu.U)
        rows = np.flatnonzero(np.diff(outputs.indptr) == 2)
        first = outputs.indices[outputs.indptr[rows]]
        lead = sp.csr_array(
            (outputs.data[outputs.indptr[rows]] / upper.diagonal()[first], (rows, first)), shape=outputs.shape
        )
        in_loop = np.zeros(outputs.shape[0], dtype=bool)
        in_loop[rows] = np.diff(upper.indptr)[first] > 2
        return abs(lead), abs(sp.csr_array(outputs - lead @ upper)), in_loop

    @cached_property
    def _loop_rows(self) -> Floats:
        return np.abs(self.rows(self._outputs[np.flatnonzero(self._split_outputs[2])].toarray()))


def _in_reals(matrix: Complexes) -> Floats:
    """For rows that hold real and imaginary parts in turn. BLAS multiplies small real matrices far faster."""
    return np.stack([matrix, 1j * matrix], axis=1).reshape(2 * len(matrix), -1).copy().view(float)


def _product(rows: Complexes, matrix: Floats) -> Complexes:
    return (np.ascontiguousarray(rows, dtype=complex).view(float) @ matrix).view(complex)


class DenseImpedance(SparseImpedance):
    """Z written out. Its bounds are exact."""

    def __init__(self, admittance: sp.csr_array, columns: Ints, outputs: sp.csr_array) -> None:
        super().__init__(admittance, columns, outputs)
        self._all = super().voltages(np.eye(len(columns), dtype=complex))
        own = self._all[:, columns]
        self._to_all, self._to_own, self._from_own = map(_in_reals, (self._all, own, own.T))
        self._own_modulus = np.abs(own)
        self._output_modulus = np.abs(outputs @ self._all.T)

    def voltages(self, currents: Complexes) -> Complexes:
        return _product(currents, self._to_all)

    def own_voltages(self, currents: Complexes) -> Complexes:
        return _product(currents, self._to_own)

    def own_transposed(self, weights: Complexes) -> Complexes:
        return _product(weights, self._from_own)

    def rows(self, functionals: Complexes) -> Complexes:
        return functionals @ self._all.T

    def own_bound(self, moduli: Floats) -> Floats:
        return moduli @ self._own_modulus

    def output_bound(self, moduli: Floats, rows: Ints) -> Floats:
        return moduli @ self._output_modulus[rows].T
