"""What the closing power flow means for a command's exit status."""

import pandas as pd

from flexagg.cli import console
from flexagg.grid.closing import ClosingFlow, check_dispatch
from flexagg.grid.columns import Net
from flexagg.grid.convert import read_network
from flexagg.grid.names import Names
from flexagg.grid.partition import feeder_of
from flexagg.offers.coupling import COLUMNS
from flexagg.operations.schedules import ClosingFlows
from flexagg.wording import count

BY_POLICY = "This is the certified policy's dispatch, which need not be the cheapest."
_LISTED = 5
_MISSED_MVA = 1e-3  # far beyond what the solvers' tolerances explain


def feeder_flow(alone: Net, bus: int) -> tuple[ClosingFlow, dict[str, float]]:
    """The power flow of this feeder alone: the rest of a larger grid is not the dispatch's to answer for."""
    feeder = feeder_of(read_network(alone)[0], bus)  # `apply` has refused any misread element of the feeder
    flow = check_dispatch(alone)
    return flow, dict(zip(COLUMNS, flow.exchange(feeder.root), strict=True)) if flow.converged else {}


def exit_status(flow: ClosingFlow | ClosingFlows, model: str, missed_mva: float = 0.0) -> int:
    """A linear model promises nothing about the AC power flow, so its broken limits are a warning and no failure."""
    if flow.ok and model == "ac" and missed_mva > _MISSED_MVA:
        console.tell(f"error: runpp of the dispatched grid misses an exchange by {missed_mva:.3g} MVA.")
        return 1
    if flow.ok:
        return 0
    failed = model == "ac"
    found = f"finds {count(len(flow.violations), 'broken limit')}:" if flow.converged else "does not converge."
    lines = [f"{'error' if failed else 'warning'}: runpp of the dispatched grid {found}"]
    lines += map(
        Names(flow.net if isinstance(flow, ClosingFlow) else next(iter(flow.flows.values())).net),
        flow.violations[:_LISTED],
    )
    lines += ["summary.json lists them all."] * (len(flow.violations) > _LISTED)
    console.tell("\n  ".join(lines))
    return int(failed)


def worst_mismatch(interfaces: pd.DataFrame) -> float:
    return float(interfaces[["mismatch_mw", "mismatch_mvar"]].abs().to_numpy(dtype=float).max(initial=0.0))


def no_room_left(actual: object) -> str:
    return f"These set-points are for {actual} as it is, and keep no room for any further error."
