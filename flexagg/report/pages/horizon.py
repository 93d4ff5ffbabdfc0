"""The report of a feeder's offer for a horizon."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flexagg import display
from flexagg.grid.closing import ClosingFlow
from flexagg.offers.horizon_offer import HorizonOffer, horizon_terms
from flexagg.offers.offer import terms_of
from flexagg.offers.potential import potentials, usual_voltage
from flexagg.operations.horizon_flexibility import HorizonFlexibility, stored_behind
from flexagg.operations.present import present_feeder_state
from flexagg.report import canvas
from flexagg.report.pages import series, steps
from flexagg.report.pages.aggregate import ROBUST, spread_cards
from flexagg.report.pages.document import Card, Page
from flexagg.report.pages.grid import MARKED, add_grid
from flexagg.report.pages.offers import add_offers, with_limits
from flexagg.report.pages.tables import add_table
from flexagg.report.ports import COLOURS
from flexagg.wording import count

_CERTIFIED = (
    "Every schedule in this offer has an AC power flow within all limits in each step, and keeps every storage within "
    "its energy, as its certificate proves."
)
_HELD = "with the storage idle"
_BATTERIES = {"min_p_mw": "Least power (MW)", "max_p_mw": "Most power (MW)"}


def horizon_page(flex: HorizonFlexibility) -> Page:
    offer, horizon = flex.offer, stored_behind(flex).horizon
    page, stops = steps.timed_page("Flexibility", horizon)
    page.about.insert(0, page.names(f"At bus {flex.bus}"))
    flat = " A flat step is delivered within its tolerance." * bool(offer.tolerance_mw or offer.tolerance_mvar)
    page.verdict("good", _CERTIFIED + ROBUST * offer.robust + flat)
    table = offer.band.join(potentials(horizon_terms(offer).steps)).assign(scenario=offer.times)
    page.cards(_cards(offer, table))

    terms = horizon_terms(offer)
    idle, outer = terms.steps, [*map(steps.reach_of, terms.steps)]
    present = np.array([step.operating_point or [np.nan] * 3 for step in idle])
    charts = steps.power_charts([terms_of(step).corners for step in idle], outer, _HELD, {"Operating point": present})
    series.add_series(page, steps.step_rows(horizon), stops, [[*charts, _energy(offer)]])
    limits, views = [flex.step(step).limited_by for step in stops], []
    for step, own in zip(stops, limits, strict=True):
        held = "with the storage as near idle as it can be" if terms.modals[step].modes.levels[0].any() else _HELD
        views.append(with_limits(steps.step_view(idle[step], outer[step], held), own, page.names))
    add_offers(page, [views])

    def flow(step: int) -> ClosingFlow:
        point = idle[step].operating_point
        return present_feeder_state(horizon.net(step), flex.bus, point.vm_pu if point else usual_voltage(idle[step]))

    imports = np.nan_to_num(present[:, 0])
    notable = {int(imports.argmin()): "least import", int(imports.argmax()): "most import"}
    states = steps.states_over("Present set-points", horizon, stops, flow, notable)
    add_grid(page, next(iter(states.values()))[0].net, states, [own[:MARKED] for own in limits])
    note = f"The ranges are those of each step alone, at any power of the storage. The potentials are {_HELD}."
    add_table(page, "Steps", note, table.iloc[stops], {"scenario": "Time"}, choices=list(range(len(stops))))
    _add_storage(page, flex)
    page.bullets("Left out of the offer", [*map(page.names, flex.left_out)])
    return page


def _cards(offer: HorizonOffer, table: pd.DataFrame) -> Iterator[Card]:
    for name, key, unit in (("P", "p_mw", "MW"), ("Q", "q_mvar", "Mvar")):
        ends = display.span(table[f"min_{key}"].min(), table[f"max_{key}"].max())
        yield Card(name, ends, f"{unit}, over all steps")
    yield from spread_cards(table, _HELD)
    if len(batteries := offer.batteries):
        energy = (batteries.max_e_mwh - batteries.min_e_mwh).sum()
        yield Card("Storage", f"{energy:.4g} MWh", f"in {count(len(batteries), 'virtual battery')}")


def _energy(offer: HorizonOffer) -> series.Chart:
    own = horizon_terms(offer).batteries
    ranges = zip(own.least.T, own.most.T, (canvas.BLUE, *COLOURS), strict=False)
    drawn = [series.band(f"Virtual battery {number}", *one) for number, one in enumerate(ranges, 1)]
    return series.chart("Energy that may have been gained by the end of each step", "MWh", drawn)


def _add_storage(page: Page, flex: HorizonFlexibility) -> None:
    batteries, shares = flex.offer.batteries.reset_index(), flex.shares.reset_index()
    note = "The parent sees only these. Power is positive while charging, and energy counts from the start."
    add_table(page, "Virtual batteries", note, batteries, _BATTERIES)
    shares["name"] = [page.names.of("storage", index) for index in shares["index"]]
    add_table(page, "Storage", "Each takes a fixed share of one virtual battery's power.", shares)
