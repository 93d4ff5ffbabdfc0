"""The report of a coordination over a horizon."""

import numpy as np
import pandas as pd

from flexagg.grid.horizon import Horizon
from flexagg.offers.coupling import COLUMNS
from flexagg.offers.offer import terms_of
from flexagg.operations.horizon_coordination import HorizonCoordination, unpinned_offer
from flexagg.operations.schedules import horizon_behind, soc_at_start
from flexagg.report import canvas
from flexagg.report.interfaces import by_interface
from flexagg.report.pages import run, series, steps
from flexagg.report.pages.document import Page
from flexagg.report.pages.grid import add_grid
from flexagg.report.pages.offers import View, add_offers, no_offer
from flexagg.report.pages.tables import add_table
from flexagg.report.ports import COLOURS
from flexagg.wording import count

_HELD = "at the storage's chosen power"
_MOST_ROWS, _MOST_LINES = 12_000, 8
_EXTREMES = {"min_vm_pu": "lowest voltage", "max_vm_pu": "highest voltage", "max_loading_percent": "highest loading"}


def schedule_page(result: HorizonCoordination, devices: pd.DataFrame) -> Page:
    horizon, summary, interfaces = horizon_behind(result)[0], result.summary, result.interfaces
    page, stops = steps.timed_page("One-shot schedule", horizon)
    state, text = run.verdict(result.power_flow, result.model, len(interfaces))
    stored = " Every storage stays within its energy." * (result.power_flow.ok and len(result.storage) > 0)
    page.verdict(state, text + stored)
    run.add_caveat(page, interfaces)
    page.cards(run.cards(summary, page.names))
    page.bullets("Broken limits", [*map(page.names, result.power_flow.violations)])
    places = _places(result, interfaces, stops, page)
    shared = [*_energy(result, page), _cost(result, page)]
    series.add_series(page, steps.step_rows(horizon), stops, [own + shared for _, own in places] or [shared])
    if places:
        add_offers(page, [views for views, _ in places])
    _add_grid(page, result, horizon, stops, summary["power_flow"])
    table = run.readable(interfaces, result.model)
    _add_timed(page, "Interfaces", run.INTERFACES_NOTE, table, "name", table.level, {"name": "Interface"})
    _add_timed(page, "Devices", run.DEVICES_NOTE, devices, ["table", "index"], -devices.delta_p_mw.abs().fillna(np.inf))
    kept = [
        f"{page.names(one['name'])}, in {count(one['steps'], 'step')}: {one['reason']}"
        for one in summary["kept_in_parent"]
    ]
    page.bullets("Parts that stay inside their parent", kept)
    page.bullets("Relays", [*map(page.names, summary.get("relays", ()))])
    page.bullets(
        "Taps that come from rounding, so that cheaper ones may exist", [*map(page.names, result.rounded_taps)]
    )
    return page


def _places(
    result: HorizonCoordination, interfaces: pd.DataFrame, stops: list[int], page: Page
) -> list[tuple[list[View], list[series.Chart]]]:
    """The views and the charts of the interfaces nearest the root, as many as fit."""
    groups, places, names, corners = by_interface(interfaces), [], [], 0
    for rows in groups:
        places.append(_place(result, rows.set_index("time"), stops))
        names.append(run.place_name(rows.iloc[0], page.names))
        corners += sum(map(steps.corner_count, places[-1][0]))
        if corners * (1 + 1 / len(places)) > steps.MOST_CORNERS:
            break
    page.places = names
    if len(places) < len(groups):
        page.about.append(f"Charted are the {len(places)} of {len(groups)} offers nearest the root")
    return places


def _place(result: HorizonCoordination, rows: pd.DataFrame, stops: list[int]) -> tuple[list[View], list[series.Chart]]:
    name, bus = rows["name"].iloc[0], int(rows.bus.iloc[0])
    agreed = rows[list(COLUMNS)].reindex(result.times).to_numpy()
    offers = [
        result.step(k).flexibility(bus).offer if time in rows.index else None for k, time in enumerate(result.times)
    ]
    outer = [steps.reach_of(unpinned_offer(result, k, name)) if offer else None for k, offer in enumerate(offers)]
    present = np.array([(offer and offer.operating_point) or [np.nan] * 3 for offer in offers])
    views = [
        steps.step_view(offer, outer[k], _HELD, agreed[k].tolist())
        if (offer := offers[k])
        else no_offer("In this step the part stays inside its parent.")
        for k in stops
    ]
    inner = [terms_of(offer).corners if offer else None for offer in offers]
    return views, steps.power_charts(inner, outer, _HELD, {"Operating point": present, "Schedule": agreed})


def _energy(result: HorizonCoordination, page: Page) -> list[series.Chart]:
    """A line for each storage, or the range of them all."""
    if (storage := result.storage).empty:
        return []
    charge, starts = storage.soc_percent.to_numpy().reshape(len(result.times), -1), soc_at_start(result)
    labels, colours = page.names.labels("storage", storage["index"][: len(starts)]), (canvas.BLUE, *COLOURS, canvas.INK)
    drawn = [series.state(*one) for one in zip(labels, starts, charge.T, colours, strict=False)]
    if len(starts) > _MOST_LINES:
        drawn = [
            series.band(f"Range of the {count(len(starts), 'storage')}", charge.min(axis=1), charge.max(axis=1)),
            series.state("Their mean", starts.mean(), charge.mean(axis=1), canvas.INK),
        ]
    return [series.chart("State of charge at the end of each step, in the whole grid", "%", drawn)]


def _cost(result: HorizonCoordination, page: Page) -> series.Chart:
    return series.chart("Cost", page.names.cost_unit, [series.line("All units", result.costs.cost, canvas.BLUE)])


def _add_grid(page: Page, result: HorizonCoordination, horizon: Horizon, stops: list[int], flow: dict) -> None:
    notable = {horizon.times.index(time): why for key, why in _EXTREMES.items() if (time := flow[f"{key}_time"])}
    states = steps.states_over("Dispatched", horizon, stops, lambda step: result.step(step).power_flow, notable)
    add_grid(page, horizon.base, states, [result.step(step).binding for step in stops], "Binds in the root's OPF")


def _add_timed(
    page: Page,
    heading: str,
    note: str,
    table: pd.DataFrame,
    keys: str | list[str],
    ranks: pd.Series,
    headers: dict[str, str] | None = None,
) -> None:
    """It shows the slider's step. If there are too many rows, it keeps the `keys` that have the lowest `ranks`."""
    table = table.assign(stop=pd.Index(page.steps).get_indexer(table.time), rank=ranks).query("stop >= 0")
    if len(table) > _MOST_ROWS:
        groups = table.groupby(keys)
        order = groups["rank"].min().rank(method="first").to_numpy()[groups.ngroup()]
        table = table[order <= (most := _MOST_ROWS // len(page.steps))]
        note += f" These are {most} of {groups.ngroups}; {heading.lower()}.csv has them all."
    add_table(page, heading, f"In the step of the slider. {note}", table, headers, steps=table.stop.tolist())
