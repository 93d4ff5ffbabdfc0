"""What a solver says about a problem, in the same words for every solver."""

from dataclasses import dataclass
from enum import Enum


class Status(Enum):
    """From a local solver, INFEASIBLE means that it found no feasible point nearby, and proves nothing."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"


@dataclass(frozen=True)
class Verdict:
    """The outcome of one solve. `message` is the solver's own; `objective` is NaN unless solved."""

    status: Status
    message: str
    objective: float = float("nan")
    iterations: int = 0

    @property
    def ok(self) -> bool:
        return self.status is Status.SOLVED
