"""An offer at several interconnections, with the means to deliver any point of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flexagg.arrays import Complexes, Floats
from flexagg.errors import CertificateError
from flexagg.network.ports import PortSet
from flexagg.offers.port_offer import PortOffer, port_terms
from flexagg.offers.port_sets import exchanges
from flexagg.opf.limits import DEVICE_LIMITS
from flexagg.proof.ports.certificate import PortCertificate
from flexagg.proof.ports.delivery import by_policy, power_flow
from flexagg.proof.ports.expansion import Expansion
from flexagg.subsystems.region import Delivery, Region, shared_out

if TYPE_CHECKING:
    from flexagg.subsystems.own_opf import Cheapest

_SOLVER_SLACK = 2e-8  # by how much an optimiser's answer may miss a limit or its own power flow, in p.u. and shares
_EXACT_MVA = 1e-6
_BINDING = 0.01  # a share of a limit


@dataclass(frozen=True, eq=False)
class PortRegion(Region[PortOffer]):
    certificate: PortCertificate

    @property
    def points(self) -> PortSet:
        return port_terms(self.offer)[0]

    @cached_property
    def _expansion(self) -> Expansion:
        return self.certificate.expansion(self.points)

    @cached_property
    def _cheapest(self) -> "Cheapest":
        from flexagg.subsystems.own_opf import Cheapest, Problem  # Pyomo takes a while to import

        return Cheapest(Problem.of_ports(self.certificate.grid))

    def inside(self, request: Floats) -> Floats:
        if not self.points.contains(request):  # which allows for the solver's tolerance, as the proof does
            raise CertificateError("the parent's solver has left its point outside the offer")
        return request

    def deliver(self, point: Floats, optimize: bool) -> Delivery:
        """The policy's dispatch, or the optimiser's if a power flow confirms it."""
        if (start := by_policy(self._expansion, self.points, point)) is None:
            raise CertificateError("the dispatch for this point exists, but its iteration did not settle")
        better = self._optimised(point, start) if optimize else None
        z, grid, lifted = start if better is None else better, self.certificate.grid, self.certificate.lifted
        state = self._powers(z), lifted.held_q @ z, np.abs(lifted.voltages(z))
        setpoints, requests, cost = shared_out(grid.network, grid.children, *state)
        return Delivery(setpoints, exchanges(self.points, point), requests, cost, better is not None)

    def _powers(self, z: Floats) -> Complexes:
        p, q = np.split(self.certificate.lifted.powers @ z, 2)
        return np.asarray(p + 1j * q)

    def _optimised(self, point: Floats, start: Floats) -> Floats | None:
        from flexagg.opf.terms import bound

        lifted, opf, state = self.certificate.lifted, self._cheapest.opf, self.points.state(point)
        [ports], drawn = opf.ports, lifted.drawn @ start
        for var, value in zip([*ports.powers, *ports.state], np.r_[drawn, state].tolist(), strict=True):
            bound(var, value, value)
        opf.start_at(lifted.voltages(start), self._powers(start))
        if (solution := self._cheapest.attempt()) is None or opf.violations(_SOLVER_SLACK):
            return None
        z = power_flow(lifted, state, np.r_[solution.powers.real, solution.powers.imag], lifted.terms @ start)
        if z is None or np.abs(lifted.drawn @ z - drawn).max() > _EXACT_MVA:
            return None
        if np.abs(lifted.voltages(z) - solution.voltages).max() > _SOLVER_SLACK:
            return None
        controls = self.certificate.grid.controls
        new, old = (controls.cost(self._powers(one)[None], lifted.voltages(one)[None])[0] for one in (z, start))
        return z if self._cheapest.is_no_dearer(new, old) else None

    def limited_by(self) -> list[str]:
        """The network limits that bound the offer, the tightest first."""
        return self._binding.copy()

    @cached_property
    def _binding(self) -> list[str]:
        slack, rows = self.certificate.check(self.points), self.certificate.rows
        needed = np.diff(self.certificate.limit_multipliers.indptr) > 0
        tight = [k for k in np.argsort(slack) if slack[k] < _BINDING and needed[k] and rows.control[k] < 0]
        return list(dict.fromkeys(name for name in rows.names[tight] if "range" not in name)) or [DEVICE_LIMITS]
