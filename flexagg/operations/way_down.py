"""From the offers to a dispatch: the root's OPF, the forward sweep, and the closing power flow."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from flexagg.adp.sweeps import Progress
from flexagg.errors import InputError, NoSolutionError
from flexagg.grid import writeback
from flexagg.grid.closing import ClosingFlow, check_dispatch
from flexagg.grid.columns import Net
from flexagg.grid.convert import to_network
from flexagg.grid.gens import with_sound_start
from flexagg.grid.relay_states import Elsewhere, broken_elsewhere, with_room_for
from flexagg.grid.subsystem import Subsystem
from flexagg.network.model import Network
from flexagg.offers.ranges import Outlook
from flexagg.operations.coordination import feeder_gens
from flexagg.operations.results import merged
from flexagg.subsystems.region import Delivery
from flexagg.subsystems.sweeps import Effort, RootAnswer, deliveries, root_delivery
from flexagg.subsystems.tree import Part, Summary

_TIGHTENINGS = 3  # of the root's limits, to leave room for where the relays rest


class Pass(NamedTuple):
    deliveries: dict[str, Delivery]
    effort: Effort
    binding: list[str]
    closing: ClosingFlow
    summaries: Mapping[str, Summary]
    outlooks: dict[str, Outlook]

    @property
    def cost(self) -> float:
        return sum(delivery.cost for delivery in self.deliveries.values())


def with_room_for_relays(
    net: Net,
    root: Part,
    subsystem: Subsystem,
    done: Pass,
    model: str,
    workers: int | None,
    pin: Callable[[Network], Network] = lambda network: network,
) -> tuple[Pass, Elsewhere]:
    """Tighten the root's limits that break when relays rest elsewhere. Also gives what is still wrong there.

    In a step of a horizon, `pin` gives the storage its powers.
    """
    tight, elsewhere = net, broken_elsewhere(done.closing, root.network.changers)
    with suppress(InputError, NoSolutionError):
        for _ in range(_TIGHTENINGS):
            if not elsewhere.violations:
                break
            tight = with_room_for(tight, elsewhere.violations)
            done = dispatched(net, Part.of(pin(to_network(tight)), subsystem), done.summaries, model, workers, None)
            elsewhere = broken_elsewhere(done.closing, root.network.changers)
    return done, elsewhere


@contextmanager
def blaming_the_root(where: str) -> Iterator[None]:
    try:
        yield
    except NoSolutionError as error:
        raise NoSolutionError(f"The root grid's OPF has no solution{where}. {error}") from None


def dispatched(
    net: Net, root: Part, summaries: Mapping[str, Summary], model: str, workers: int | None, progress: Progress
) -> Pass:
    nodes, offers = root.contents(summaries)
    with blaming_the_root(" over the offers" * bool(root.children)):
        answer = root_delivery(*root.assembled(nodes, offers), model, root.meshed(summaries, nodes))
    return delivered(net, root, summaries, answer, model, workers, progress)


def delivered(
    net: Net,
    root: Part,
    summaries: Mapping[str, Summary],
    answer: RootAnswer,
    model: str,
    workers: int | None,
    progress: Progress,
) -> Pass:
    own, effort, binding, outlooks = answer
    found = {root.name: own} | deliveries(root, summaries, own.requests, True, workers, progress)
    applied = writeback.apply(net, merged(found.values())[1])
    closing = check_dispatch(with_sound_start(applied, feeder_gens(found, root, model)))
    return Pass(found, effort, binding, closing, summaries, outlooks)
