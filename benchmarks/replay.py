"""Replay set-points on the boundaries of offers in a power flow that is not flexagg's: python benchmarks/replay.py

Each of SimBench's LV, MV and HV grids makes a P-Q and a P-Q-V offer in each of its three scenarios, and every other
kind of offer in one of them. The certified policy gives the dispatches, and replay_judge.py judges them. In every case
a few also go through `disaggregate`, `apply` and `runpp`, and the judge must catch dispatches that are made wrong.
"""

from common import VM_RANGE, heading, machine, row  # isort: skip

import argparse
import math
import sys
import time
import warnings
from collections import Counter, defaultdict
from functools import partial
from itertools import combinations

import numpy as np
import replay_grids as grids
from replay_judge import ALLOWED, Dispatches, Judge, state_by_runpp

import flexagg
from flexagg.offers.offer import terms_of
from flexagg.offers.port_offer import port_terms
from flexagg.sets.ellipsoid import Ellipsoid

WIDE = (0.95, 1.05)
BATCH = 500
CROSS_CHECKS = 2  # in each case
OUTCOMES = 6  # of the errors: all high, all low, and random signs
SCHEDULES = 4  # of the batteries
SAME = {"vm_pu": 1e-8, "loading_percent": 1e-5, "exchange": 1e-6}  # for the judge and runpp
AT_LIMIT = {"voltage": 1e-3, "loading": 1.0}  # a dispatch with less room counts as being at a limit of the network


class Tally:
    """Of one kind of offer."""

    def __init__(self):
        self.counts, self.worst = Counter(), defaultdict(lambda: -np.inf)

    def add(self, *verdicts):
        """Each is the judge's excess for the same set-points."""
        excess = {name: np.max([one[name] for one in verdicts], axis=0) for name in verdicts[0]}
        failed = ~np.all([values <= ALLOWED[name] for name, values in excess.items()], axis=0)
        tight = np.any([excess[name] > -room for name, room in AT_LIMIT.items()], axis=0)
        self.counts.update(points=len(failed), failed=int(failed.sum()), tight=int(tight.sum()))
        for name, values in excess.items():
            self.worst[name] = np.maximum(self.worst[name], values.max())


def boundary_points(offer, count, rng):
    """Its corners, and then points on its edges and on its facets by turns. All of a flat offer is its boundary."""
    if isinstance(region := terms_of(offer).region, Ellipsoid):
        directions = rng.normal(size=(count, region.semi_axes.shape[1]))
        return region.centre + directions / np.linalg.norm(directions, axis=1, keepdims=True) @ region.semi_axes.T
    corners, rows = offer.vertices.to_numpy(), offer.halfspaces.to_numpy()
    on = np.abs(rows[:, :3] @ corners.T - rows[:, 3:]) < 1e-9
    facets = on[on.any(axis=1) & (offer.is_flat | ~on.all(axis=1))]
    shared = np.array([*facets, *(a & b for a, b in combinations(facets, 2))])
    edges = np.unique(shared[shared.sum(axis=1) == 2], axis=0)
    faces = np.where(np.arange(count)[:, None] % 2, rng.choice(facets, count), rng.choice(edges, count))
    weights = faces * rng.exponential(size=faces.shape) ** 2
    return np.vstack([rng.permutation(corners), weights / weights.sum(axis=1, keepdims=True) @ corners])[:count]


def port_points(offer, count, rng):
    """A tenth are corners. The others are where random rays from inside leave the offer."""
    region, corners = port_terms(offer)[0], offer.sample(count // 10 + 3, seed=rng.integers(2**31), corners_only=True)
    box = np.eye(offer.dimension)
    rows, bounds = np.vstack([region.A, box, -box]), np.concatenate([region.b, np.ones(2 * len(box))])
    starts, others = (rng.choice(corners, (count, 3)).mean(axis=1) for _ in range(2))
    ways = others - starts + 1e-3 * (corners.mean(axis=0) - starts)
    slopes, room = ways @ rows.T, np.maximum(bounds - starts @ rows.T, 0.0)
    lengths = np.divide(room, slopes, out=np.full_like(room, np.inf), where=slopes > 1e-12).min(axis=1, keepdims=True)
    return np.vstack([corners, np.clip(starts + lengths * ways, -1.0, 1.0)])[:count]


def by_policy(flex, points, actual=None):
    """What `disaggregate(..., optimize=False, grid=actual)` gives, for many points at once."""
    summaries = flex._given(None if actual is None else flex._outcome(actual))  # noqa: SLF001
    powers, taps = {}, defaultdict(lambda: np.zeros(len(points), dtype=int))

    def deliver(name, requests, first):
        region = summaries[name].region
        devices = region.network.devices
        for rows, positions, flows in region.by_policy(requests):
            places = first[rows]
            for unit, key in enumerate(zip(devices.table.tolist(), devices.index.tolist(), strict=True)):
                if key not in powers:
                    powers[key] = np.full(len(points), np.nan, dtype=complex)
                powers[key][places] = flows.powers[:, unit]
            for changer, position in zip(region.network.changers, positions, strict=True):
                for element in changer.elements:
                    taps[element.row][places] = position
            for power, child in zip(flows.powers.T[len(devices) :], region.children, strict=True):
                vm = np.abs(flows.voltages[:, child.node])
                deliver(child.name, np.column_stack([power.real, power.imag, vm]), places)

    for rows in batches(len(points)):
        deliver(flex._root.name, points[rows], rows)  # noqa: SLF001
    return Dispatches(by_table(powers), dict(taps), points[:, 2:].astype(complex))


def by_table(powers):
    indices = {table: [index for own, index in powers if own == table] for table, _ in powers}
    return {table: (own, np.column_stack([powers[table, k] for k in own])) for table, own in indices.items()}


def batches(count):
    return np.array_split(np.arange(count), math.ceil(count / BATCH))


def judged(judge, dispatches, asked, leeway=0j):
    parts = [judge.excess(dispatches.rows(rows), asked[rows], leeway) for rows in batches(len(asked))]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def exchanges(points):
    return points[:, :1] + 1j * points[:, 1:2]


def leeway_of(offer):
    return complex(offer.tolerance_mw, offer.tolerance_mvar)


def check_the_judge(judge, dispatches, asked, leeway, dispatched, checks=CROSS_CHECKS):
    """It must agree with `runpp` on the nets that `dispatched(row)` gives, and catch what is made wrong."""
    for number in np.linspace(0, len(asked) - 1, checks).astype(int).tolist():
        own, theirs = judge.state(dispatches.rows([number])), state_by_runpp(dispatched(number))
        for name, allowed in SAME.items():
            apart = np.abs(getattr(own, name) - getattr(theirs, name)).max()
            assert apart <= allowed, f"the judge's {name} is {apart:.2g} from that of runpp"
    one, (index, _) = dispatches.rows([0]), dispatches.powers["sgen"]
    plants, most = one.powers["sgen"][1], judge.net.sgen.max_p_mw[index].to_numpy()

    def with_plants(powers):
        return one._replace(powers=one.powers | {"sgen": (index, powers)})

    wrong = {
        "exchange": with_plants(plants - (2 * abs(leeway) + 1e-4) * (1 + 1j) / len(index)),
        "device": with_plants(np.where(most == most.max(), most + 1e-6 + 1j * plants.imag, plants)),
        "voltage": one._replace(sources=1.3 * one.sources),
    }
    for name, dispatch in wrong.items():
        assert judge.excess(dispatch, asked[:1], leeway)[name][0] > ALLOWED[name], f"a wrong {name} was not caught"


def replay(flex, net, count, rng, tally, actual=None, circuits=None, checks=CROSS_CHECKS):
    """The exchange must be exact: on the net, or on the one that it turned out to be."""
    grid, points = net if actual is None else actual, boundary_points(flex.offer, count, rng)
    judge, dispatches = Judge(grid, circuits), by_policy(flex, points, actual)

    def dispatched(number):
        return flex.disaggregate(*points[number], optimize=False, grid=actual).apply(grid)

    tally.add(judged(judge, dispatches, exchanges(points), leeway_of(flex.offer)))
    if checks:
        check_the_judge(judge, dispatches, exchanges(points), leeway_of(flex.offer), dispatched, checks)


def plain(net, count, rng, tally, change=lambda net: net, vm_pu=1.0, on_hv=None, tolerance=None):
    """`on_hv` are the voltages for a 110 kV grid, where the usual ones would take half a minute."""
    net, vm_pu = change(net), on_hv if on_hv and net.bus.vn_kv.min() >= 110 else vm_pu
    replay(flexagg.aggregate(net, vm_pu, tolerance=tolerance, workers=1), net, count, rng, tally)


def shapes(net, count, rng, tally):
    for shape, vm_pu in (("box", VM_RANGE), ("ball", 1.0), ("ellipsoid", VM_RANGE)):
        replay(flexagg.aggregate(net, vm_pu, shape=shape, workers=1), net, math.ceil(count / 3), rng, tally, checks=1)


def outcomes(net, rng):
    draws = [np.ones, lambda n: -np.ones(n), *[partial(rng.choice, [-1.0, 1.0])] * (OUTCOMES - 2)]
    return [grids.turned_out(net, draw) for draw in draws]


def errors_known(net, count, rng, tally):
    net, circuits = grids.with_errors(net), {}
    flex = flexagg.aggregate(net, VM_RANGE, workers=1)
    for number, actual in enumerate(outcomes(net, rng)):
        replay(flex, net, math.ceil(count / OUTCOMES), rng, tally, actual, circuits, checks=int(number % 3 == 0))


def errors_unknown(net, count, rng, tally):
    """Each dispatch must keep the limits in every outcome, and the exchange within the offer's deviations."""
    net, circuits = grids.with_errors(net), {}
    flex = flexagg.aggregate(net, 1.0, workers=1)
    points, leeway = (
        boundary_points(flex.offer, count, rng),
        complex(flex.offer.deviation_mw, flex.offer.deviation_mvar),
    )
    dispatches, judges = by_policy(flex, points), [Judge(actual, circuits) for actual in outcomes(net, rng)]

    def dispatched(number):
        return flex.disaggregate(*points[number], optimize=False).apply(judges[-1].net)

    tally.add(*(judged(judge, dispatches, exchanges(points), leeway) for judge in judges))
    check_the_judge(judges[-1], dispatches, exchanges(points), leeway, dispatched)


def horizon(net, count, rng, tally):
    """The batteries follow extreme schedules. At their powers, any boundary points of the steps make a schedule."""
    net, circuits = grids.with_storage(net), {}
    flex = flexagg.aggregate(net, 1.0, profiles=grids.profiles(), workers=1)
    judges, hours = [Judge(grids.in_step(net, time), circuits) for time in grids.HOURS], flex.offer.hours
    for number in range(SCHEDULES):
        schedule = flex.offer.extreme(*rng.normal(size=(2, len(hours))) * [[1.0], [0.2]])
        steps = [flex.step(k, levels) for k, levels in enumerate(schedule.filter(like="battery").to_numpy())]
        extreme, more = schedule[["p_mw", "q_mvar", "vm_pu"]].to_numpy(), math.ceil(count / SCHEDULES / len(hours))
        points = [np.vstack([extreme[k], boundary_points(one.offer, more, rng)]) for k, one in enumerate(steps)]
        dispatches = list(map(by_policy, steps, points))
        energy = {"energy": judges[0].energy_excess(dispatches, hours)}
        cases = list(zip(judges, dispatches, map(exchanges, points), (leeway_of(s.offer) for s in steps), strict=True))
        for case in cases:
            tally.add(judged(*case) | energy)
        if number == 0:
            result = flex.disaggregate(schedule, optimize=False, workers=1)
            for case, when in zip(cases, flex.times, strict=True):
                check_the_judge(*case, lambda _, result=result, when=when: result.apply(net, when), checks=1)
            index, powers = dispatches[0].powers["storage"]
            drained = dispatches[0]._replace(powers={"storage": (index, powers - net.storage.max_e_mwh.max())})
            assert (judges[0].energy_excess([drained, *dispatches[1:]], hours) > ALLOWED["energy"]).all()


def interconnections(net, count, rng, tally):
    flex = flexagg.aggregate(net, workers=1)
    points, order = port_points(flex.offer, count, rng), [flex.buses.index(bus) for bus in net.ext_grid.bus]
    region = flex._stored.region  # noqa: SLF001
    found = [region.deliver(region.inside(point), optimize=False) for point in points]
    units, powers = found[0].setpoints, np.array([one.setpoints.p_mw + 1j * one.setpoints.q_mvar for one in found])
    keys = zip(units.table.tolist(), units.index.tolist(), strict=True)
    p, q, vm, va = np.array([one.exchange[order] for one in found]).transpose(2, 0, 1)
    dispatches = Dispatches(by_table(dict(zip(keys, powers.T, strict=True))), {}, vm * np.exp(1j * np.radians(va)))
    tally.add(judged(judge := Judge(net), dispatches, p + 1j * q))
    check_the_judge(
        judge, dispatches, p + 1j * q, 0j, lambda k: flex.disaggregate(points[k], optimize=False).apply(net)
    )


# Each kind, with the weight of one of its cases in the number of set-points. Those that take longer get fewer.
KINDS = {
    "P-Q": (plain, 1.0),
    "P-Q-V": (partial(plain, vm_pu=VM_RANGE), 1.0),
    "Flat": (partial(plain, change=grids.without_q, vm_pu=VM_RANGE), 1.0),
    "Box, ball, ellipsoid": (shapes, 1.0),
    "Free taps": (partial(plain, change=grids.with_free_taps, vm_pu=WIDE), 1.0),
    "Relays": (partial(plain, change=partial(grids.with_free_taps, relay=True), vm_pu=WIDE, tolerance=0.01), 0.2),
    "ZIP loads and curves": (partial(plain, change=grids.with_zip_and_curves, vm_pu=VM_RANGE, on_hv=1.0), 1.0),
    "Errors, dispatched for the outcome": (errors_known, 1.0),
    "Errors, dispatched for the forecast": (errors_unknown, 0.04),
    "Horizons": (horizon, 1.0),
    "Several interconnections": (interconnections, 0.4),
}


def cases():
    """Scenario, grid and kind. Scenario 0 has no storage, and only HV-mixed has several ext_grids."""
    rotating = list(KINDS)[2:-2]
    for scenario in grids.SCENARIOS:
        for number, name in enumerate(grids.GRIDS):
            kinds = ["P-Q", "P-Q-V", *rotating[(scenario + number) % 3 :: 3]]
            kinds += ["Horizons"] * (scenario == 2)
            if name == "HV-mixed":
                kinds = ["P-Q", "Several interconnections"]
            yield from ((scenario, name, kind) for kind in kinds)


def run(chosen, points, verbose):
    tallies, rng = defaultdict(Tally), np.random.default_rng(0)
    each = points / sum(KINDS[kind][1] for *_, kind in chosen)
    for scenario in grids.SCENARIOS:
        own = [case[1:] for case in chosen if case[0] == scenario]
        nets = grids.loaded(scenario, {name for name, _ in own})
        for name, kind in own:
            (function, weight), tally, started = KINDS[kind], tallies[kind], time.process_time()
            net = nets[name] if function is interconnections else grids.at_one_substation(nets[name])
            before = tally.counts["failed"]
            try:
                function(net, math.ceil(each * weight), rng, tally)
            except flexagg.FlexaggError as error:  # a set-point without a dispatch fails its whole case
                tally.counts.update(dict.fromkeys(("points", "failed"), math.ceil(each * weight)))
                print(error)
            tally.counts.update(cases=1, seconds=(seconds := time.process_time() - started))
            if (failed := tally.counts["failed"] - before) or verbose:
                print(f"{name}, scenario {scenario}, {kind}: {failed} failed, {seconds:.1f} s", flush=True)
    return {kind: tallies[kind] for kind in KINDS if kind in tallies}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000, help="the least number of set-points in all")
    parser.add_argument("--only", default="", help="only the cases whose grid or kind holds this text")
    parser.add_argument("--verbose", action="store_true", help="a line for each case")
    options = parser.parse_args()
    if options.points < 1 or not (chosen := [case for case in cases() if options.only in " ".join(case[1:])]):
        parser.error("--points must be at least 1, and --only must fit a grid or a kind")
    machine()
    tallies = run(chosen, options.points, options.verbose)
    shown = {"voltage": "p.u.", "loading": "%", "device": "MVA", "exchange": "MVA", "energy": "MWh"}
    columns = (f"{name.capitalize()} ({unit})" for name, unit in shown.items())
    title = "Boundary set-points, and the largest excess over each kind of limit. A negative one is room."
    heading(title, "Offer", "Cases", "Set-points", "At a network limit", "Failed", *columns, "Seconds")
    for kind, tally in tallies.items():
        counts, worst = tally.counts, (f"{tally.worst[name]:.0e}" if name in tally.worst else "" for name in shown)
        numbers = counts["cases"], f"{counts['points']:,}", f"{counts['tight'] / counts['points']:.0%}"
        row(kind, *numbers, counts["failed"], *worst, f"{counts['seconds']:.0f}")
    total = sum((tally.counts for tally in tallies.values()), Counter())
    print(f"\n{total['failed']} of {total['points']:,} set-points failed, in {time.process_time():.0f} s of CPU time.")
    return int(total["failed"] > 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(main())
