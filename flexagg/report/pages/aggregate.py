"""The report of a feeder's offer."""

from collections.abc import Iterator

import pandas as pd

from flexagg import display
from flexagg.grid.closing import ClosingFlow, check_dispatch
from flexagg.grid.columns import Net
from flexagg.offers import port_offer
from flexagg.offers.offer import Offer
from flexagg.offers.potential import Potential, potential, usual_voltage
from flexagg.operations.flexibility import Flexibility, share_of
from flexagg.operations.port_flexibility import PortFlexibility, port_potential, port_present_state
from flexagg.operations.present import present_verdict
from flexagg.operations.results import dispatched_alone
from flexagg.report import section
from flexagg.report.pages.document import Card, Page, rounded
from flexagg.report.pages.grid import MARKED, add_grid, if_possible
from flexagg.report.pages.offers import add_offers, flexibility_view, port_view, with_limits
from flexagg.report.pages.tables import add_table

_CERTIFIED = "Every point of this offer has an AC power flow within all limits, as its certificate proves."
_FLAT = " It is flat, so a point is delivered within its tolerance."
ROBUST = " That holds for every forecast error within the bounds given."


def feeder_page(
    flex: Flexibility,
    *,
    outline: bool,
    costs: pd.DataFrame | None = None,
) -> Page:
    """`costs` is a `value_table`."""
    page, offer, present = Page("Flexibility", names := section.names(flex)), flex.offer, flex.present_state
    page.about.insert(0, names(f"At bus {flex.bus}"))
    more = ROBUST * offer.robust + _FLAT * bool(offer.tolerance_mw or offer.tolerance_mvar)
    _add_verdicts(page, offer.model, present, more)
    cards = list(_offer_cards(offer))
    if outline and (share := share_of(flex)) and share.measure != "point":
        cards.append(Card("Certified share", f"{100 * share.value:.1f} %", str(share).partition("% ")[2]))
    page.cards(cards)
    add_offers(page, [[flexibility_view(flex, outline=outline)]])
    if costs is not None:
        data = {column: rounded(costs[column]) for column in costs} | {"unit": names.cost_unit, "flat": offer.is_flat}
        note = "Each point is the cheapest dispatch that was found"
        note += "." if offer.model == "dc" else f", at {costs.vm_pu.iloc[0]:.3f} p.u."
        page.widget("cost", "Cost", note, data)
    if present is not None:
        states = {"Present set-points": [present]} | _extremes(flex, names.net)
        add_grid(page, present.net, states, [flex.limited_by[:MARKED]])
    corners = offer.vertices[["p_mw"]] if offer.model == "dc" else offer.vertices
    add_table(page, "Corners", "The offer is all that lies between them.", corners)
    voltages = [display.span(*ends, "p.u.") for ends in flex.excluded_vm_pu]
    page.bullets("Left out of the offer", [*voltages, *map(names, flex.left_out)])
    return page


def port_page(flex: PortFlexibility) -> Page:
    page, present = Page("Flexibility", names := section.names(flex)), port_present_state(flex)
    page.about.insert(0, "At " + ", ".join(names(f"bus {bus}") for bus in flex.buses))
    _add_verdicts(page, "ac", present)
    ends = port_offer.spans(flex.offer)
    cards = [
        Card(
            f"Total {name}",
            display.span(ends[f"min_{key}"], ends[f"max_{key}"]),
            f"{unit}; import is positive",
        )
        for name, key, unit in (("P", "p_mw", "MW"), ("Q", "q_mvar", "Mvar"))
    ]
    page.cards([*cards, *potential_cards(port_potential(flex), "ac", "than at present")])
    add_offers(page, [[with_limits(port_view(flex.offer, flex.buses, names), flex.limited_by, names)]])
    add_grid(page, present.net, {"Present set-points": [present]}, [flex.limited_by[:MARKED]])
    page.bullets("Left out of the offer", [*map(names, flex.left_out)])
    return page


def _add_verdicts(page: Page, model: str, present: ClosingFlow | None, more: str = "") -> None:
    if model == "ac":
        page.verdict("good", _CERTIFIED + more)
    else:
        page.verdict("unproven", f"The {section.MODEL_NAMES[model]} model's offer carries no AC guarantee.")
    if text := present_verdict(present):
        page.verdict("unproven", f"Present state: {text}.")


def _offer_cards(offer: Offer) -> Iterator[Card]:
    ranged, corners = section.spans_voltages(offer), offer.vertices
    for name, key, unit in [("P", "p_mw", "MW"), ("Q", "q_mvar", "Mvar")][: 1 if offer.model == "dc" else 2]:
        note = f"{unit}, over all voltages" if ranged else f"{unit}; import is positive"
        yield Card(name, display.span(corners[key].min(), corners[key].max()), note)
    if offer.model != "dc":
        yield Card("Voltage", display.span(*offer.vm_range), "p.u., at the interface")
    yield from potential_cards(potential(offer), offer.model, f"at {usual_voltage(offer):.4g} p.u." * ranged)


def potential_cards(found: Potential | None, model: str, note: str) -> Iterator[Card]:
    for name, way, (p, q) in (("Upward", "less", found[::2]), ("Downward", "more", found[1::2])) if found else ():
        reactive = f"; in Q {q:.4g} Mvar" * (model != "dc")
        yield Card(f"{name} potential", f"{p:.4g} MW", f"{way} import {note}".strip() + reactive)


def spread_cards(potentials: pd.DataFrame, note: str) -> Iterator[Card]:
    """The range of the potentials in P, over the rows that have any."""
    for name, values in (("Upward", potentials.upward_mw), ("Downward", potentials.downward_mw)):
        if values.notna().any():
            yield Card(f"{name} potential", display.span(values.min(), values.max()), f"MW, {note}")


def _extremes(flex: Flexibility, net: Net) -> dict[str, list[ClosingFlow]]:
    """The feeder at both ends of its range in P, by the certified policy, which needs no optimiser."""
    corners = flex.offer.slice(usual_voltage(flex.offer)).vertices
    ends = {"Most upward": corners.p_mw.idxmin(), "Most downward": corners.p_mw.idxmax()}
    states = {}
    for name, row in ends.items() if len(set(ends.values())) > 1 else ():
        with if_possible():
            dispatch = flex.disaggregate(*corners.loc[row], optimize=False)
            flow = check_dispatch(dispatched_alone(dispatch, dispatch.apply(net)))
            states[f"{name}, {dispatch.p_mw:.4g} MW"] = [flow]
    return states
