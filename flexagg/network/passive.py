"""What a feeder's branches and shunts determine. The steps of a series, and like feeders, share it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexagg.arrays import Complexes, Floats, Ints, Recent
from flexagg.errors import CertificateError
from flexagg.network.impedance import impedance
from flexagg.network.model import Network

_RECENT = Recent(4)
_READ = ("from_node", "to_node", "yff", "yft", "ytf", "ytt", "max_from", "max_to")  # of the branches


def passive_of(network: Network, active: Ints) -> "Passive":
    read = [active, network.nodes.shunt, *(getattr(network.branches, name) for name in _READ)]
    return _RECENT(read, lambda: Passive(network, active))


class Passive:
    """The nodes obey v = w·v0 + Z·i, for currents i at the `active` nodes."""

    def __init__(self, network: Network, active: Ints) -> None:
        branches, count = network.branches, len(network.nodes)
        ratings = np.concatenate([branches.max_from, branches.max_to])
        self.rated_ends = np.flatnonzero(np.isfinite(ratings))
        loadings = sp.diags_array(1 / ratings[self.rated_ends]) @ network.end_currents[self.rated_ends]
        self._loadings = sp.csr_array(loadings)
        # The voltages, then the currents at the rated branch ends as shares of their ratings.
        self.outputs = sp.csr_array(sp.vstack([sp.eye_array(count, format="csr"), loadings]))
        # The two nodes that each output belongs to: one node twice, or a branch's ends.
        ends = np.array([branches.from_node, branches.to_node], dtype=int)[:, self.rated_ends % max(len(branches), 1)]
        self.output_nodes: Ints = np.hstack([np.tile(np.arange(count), (2, 1)), ends])

        self.admittance = admittance = network.admittance
        try:
            self.z = impedance(admittance, active, self.outputs)
        except RuntimeError as error:
            raise CertificateError("the feeder's admittance matrix is singular") from error
        self.w = -self.z.solve(admittance[:, [0]].toarray().T)[0]
        self.w[0] = 1.0
        # The current from the parent is head_w·v0 + head_z·i.
        self.head = admittance[[0]].toarray()[0]
        self.head_w = complex(self.head @ self.w)
        self.head_z = self.z.rows(self.head[None])[0]
        self.head_z[0] = -1.0

    def sizes(self, voltages: Complexes) -> Floats:
        """The moduli of the outputs: (cases, outputs)."""
        return np.concatenate([np.abs(voltages), np.abs(self._loadings @ voltages.T).T], axis=1)

    @cached_property
    def groups(self) -> Ints:
        """For each node, its part of the feeder without the interface; -1 for that."""
        return np.concatenate([[-1], connected_components(abs(self.admittance[1:, 1:]), directed=False)[1]])
