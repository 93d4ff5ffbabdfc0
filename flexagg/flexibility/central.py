"""One OPF over the whole grid: the yardstick for the one-shot pass."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from flexagg.errors import NoSolutionError
from flexagg.grid import writeback
from flexagg.grid.closing import ClosingFlow, check_dispatch
from flexagg.grid.columns import Net
from flexagg.grid.convert import to_network
from flexagg.grid.network import Network
from flexagg.grid.setpoints import SetPoints
from flexagg.opf.base import Opf
from flexagg.opf.build import build
from flexagg.solvers.nlp import Nlp
from flexagg.solvers.verdict import Verdict

_TIE_BREAK = 1e-6  # the weight of the distance from the present set-points, against the scaled cost
_LISTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class CentralResult:
    """The optimum. The `res_*` tables have a row for each unit that is dispatched or holds a voltage."""

    cost: float
    model: str
    binding: tuple[str, ...]  # the limits that bind
    variables: int
    constraints: int
    seconds: float  # in the solver
    _setpoints: SetPoints

    def apply(self, net: Net) -> Net:
        """A new net with these set-points."""
        return writeback.apply(net, self._setpoints)

    def check(self, net: Net) -> ClosingFlow:
        """What `runpp` makes of these set-points. Only the AC model with current limits ensures that it is `ok`."""
        return check_dispatch(self.apply(net))

    @property
    def res_sgen(self) -> pd.DataFrame:
        return self._setpoints.frame("sgen")

    @property
    def res_gen(self) -> pd.DataFrame:
        return self._setpoints.frame("gen")

    @property
    def res_load(self) -> pd.DataFrame:
        return self._setpoints.frame("load")

    @property
    def res_storage(self) -> pd.DataFrame:
        return self._setpoints.frame("storage")

    @property
    def res_ext_grid(self) -> pd.DataFrame:
        return self._setpoints.frame("ext_grid")

    def __repr__(self) -> str:
        caveat = "" if self.model == "ac" else "; no AC guarantee"
        return (
            f"Central optimum ({self.model}{caveat}): cost {self.cost:.7g}, {len(self._setpoints)} units, "
            f"{self.variables} variables, {self.constraints} constraints, solved in {self.seconds:.2f} s"
        )


def solve_central(net: Net, *, model: str = "ac", branch_limit: str = "current") -> CentralResult:
    """Find the cheapest dispatch of the whole grid in one OPF.

    Powers without a price stay as near their present set-points as the cost and the limits allow. So a grid without
    any costs gets the smallest redispatch that meets its limits, at cost 0.

    Args:
        net: A pandapower net. It is not changed.
        model: "ac", "dc" or "lindistflow".
        branch_limit: "current", as pandapower's loading, or "power", as MATPOWER's ratings.

    Raises:
        GridDataError: The net's tables have problems.
        NoSolutionError: No dispatch was found; the message says which limits conflict.
    """
    network = to_network(net)
    opf = build(network, model, branch_limit=branch_limit)
    nlp, started = _cheapest(opf), time.perf_counter()
    verdict = nlp.solve()
    if not verdict.ok:
        _start_feasible(opf, build(network, model, branch_limit=branch_limit, elastic=True), verdict)
        if not (verdict := nlp.solve()).ok:
            raise NoSolutionError(
                f"The limits can be met, but the solver found no cheapest dispatch ({verdict.message}). "
                "Check that every priced ext_grid and gen has limits on its power."
            )
    seconds, solution = time.perf_counter() - started, opf.read()
    return CentralResult(solution.cost, model, tuple(opf.binding()), *nlp.size, seconds, solution.setpoints)


def _cheapest(opf: Opf) -> Nlp:
    price = _typical_price(opf.network)
    objective = opf.cost / (price * opf.base) + _TIE_BREAK * opf.deviation if price else opf.deviation
    opf.model.objective = pyo.Objective(expr=1e3 * objective)
    return Nlp(opf.model)


def _typical_price(network: Network) -> float:
    """The median marginal cost of the priced powers, or 0 if there are none."""
    prices = []
    for units in (network.devices, network.holders):
        for poly, pieces, high in (
            (units.cost_p, units.pieces_p, units.max_p),
            (units.cost_q, units.pieces_q, units.max_q),
        ):
            reach = np.clip(abs(high), 1e-3, 100.0)
            prices.append(abs(poly[:, 0]) + poly[:, 1] * reach + abs(pieces[..., 0]).max(axis=1))
    found = np.concatenate(prices)
    return float(np.median(found[found > 0])) if found.any() else 0.0


def _start_feasible(opf: Opf, elastic: Opf, failure: Verdict) -> None:
    """Start `opf` from a point within all limits, or say which limits are in the way."""
    elastic.model.objective = pyo.Objective(expr=100 * elastic.penalty + 1e-4 * elastic.deviation)
    if not Nlp(elastic.model).solve().ok:
        raise NoSolutionError(
            f"No power flow was found, even without the network limits ({failure.message}). "
            "The loads may be too large for the grid: check their units, and whether runpp converges."
        )
    if violations := elastic.violations():
        lines = [*map(str, violations[:_LISTED])]
        lines += [f"and {len(violations) - _LISTED} more"] if len(violations) > _LISTED else []
        raise NoSolutionError("\n  ".join(["No dispatch was found within the limits. At the closest one:", *lines]))
    point = elastic.read()
    opf.start(point.voltages, point.p, point.q)
