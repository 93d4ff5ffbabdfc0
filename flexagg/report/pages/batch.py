"""The report of a batch. It charts a bounded number of scenarios, so its size does not grow with theirs."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexagg import display
from flexagg.grid.closing import ClosingFlow, check_dispatch
from flexagg.grid.convert import to_network
from flexagg.grid.files.load import load_grid
from flexagg.grid.meshed import label
from flexagg.grid.names import Names
from flexagg.grid.partition import feeder_of
from flexagg.offers.coupling import COLUMNS
from flexagg.offers.either import AnyOffer, load_offer
from flexagg.offers.offer import Offer
from flexagg.offers.potential import Potential
from flexagg.operations.present import present_feeder_state, present_state
from flexagg.report import canvas
from flexagg.report.interfaces import by_interface
from flexagg.report.pages import series
from flexagg.report.pages.aggregate import spread_cards
from flexagg.report.pages.document import Card, Page
from flexagg.report.pages.grid import add_grid, if_possible
from flexagg.report.pages.offers import View, add_offers, no_offer, offer_view, port_view, shape, with_limits
from flexagg.report.pages.tables import add_table
from flexagg.report.redispatch import Redispatch, of_batch
from flexagg.report.section import MODEL_NAMES
from flexagg.report.timeline import timeline
from flexagg.study.study import Study
from flexagg.wording import count

_MOST_STEPS, _MOST_OFFERS, _MOST_ROWS = 200, 400, 2000


class Batch:
    """The table of a batch, with what is read back from its folder."""

    def __init__(self, results: pd.DataFrame, study: Study, folder: Path, firm: dict[str, Any]) -> None:
        self.results, self.study, self.folder, self.firm = results, study, folder, firm
        self.model, self.names = study.options.get("model", "ac"), Names(study.net)
        self.ok = (results.status == "ok").to_numpy()
        self._offers: dict[tuple[int, str], AnyOffer] = {}

    def offer(self, row: int, file: str = "offer.json") -> AnyOffer:
        if (row, file) not in self._offers:
            self._offers[row, file] = load_offer(self.path(row) / file)
        return self._offers[row, file]

    def path(self, row: int) -> Path:
        return self.folder / str(self.results.folder.iloc[row])

    def interfaces(self, row: int) -> dict[str, pd.DataFrame]:
        """Of a coordination: the rows of each offer that the root received, by its file."""
        table = pd.read_csv(self.path(row) / "interfaces.csv")
        return {f"offer_bus{label(rows.bus.tolist())}.json": rows for rows in by_interface(table[table.level == 1])}

    @cached_property
    def places(self) -> dict[str, str]:
        """The name of each offer, by its file."""
        if self.study.task == "aggregate":
            return {"offer.json": ""}
        found = self.interfaces(int(self.ok.argmax())) if self.ok.any() else {}
        return {file: self.names(rows["name"].iloc[0]) for file, rows in list(found.items())[: _MOST_OFFERS // 24]}

    @cached_property
    def stops(self) -> list[int]:
        """The rows whose offers are shown: evenly spaced, and in the order of time."""
        times, most = timeline(self.results), min(_MOST_STEPS, _MOST_OFFERS // max(len(self.places), 1))
        order = np.arange(len(self.results)) if times is None else np.argsort(times.starts)
        return list(order[series.spaced(len(order), most)].tolist())

    @cached_property
    def redispatch(self) -> Redispatch:
        return of_batch(self.results, self.folder, self.study.task, self.model)

    @cached_property
    def potentials(self) -> pd.DataFrame:
        """A `Potential` for each row. A scenario of a coordination has several offers, and so none."""
        if self.study.task != "aggregate":
            return pd.DataFrame(np.nan, self.results.index, list(Potential._fields))
        return self.redispatch.table[list(Potential._fields)].set_axis(self.results.index)

    def firm_offer(self, file: str = "offer.json") -> Offer | None:
        return Offer.load(self.folder / f"firm_{file}") if f"firm_{file}" in self.firm["files"] else None


def batch_page(batch: Batch) -> Page:
    results, stops = batch.results, batch.stops
    page = Page("Flexibility" if batch.study.task == "aggregate" else "One-shot dispatches", batch.names)
    page.noun = "Time" if timeline(results) else "Scenario"
    page.steps = results.scenario.iloc[stops].tolist()
    page.about.insert(0, f"A batch of {count(len(results), 'scenario')}")
    if len(stops) < len(results):
        page.about.append(f"The slider has {len(stops)} of them, evenly spaced")
    page.verdict(*_verdict(batch))
    page.cards(_cards(batch))
    series.add_series(page, results, stops, [list(_charts(batch))])
    if batch.places:
        page.places = list(batch.places.values())
        firm = [batch.firm_offer(file) for file in batch.places]
        views = zip(*(_views(batch, row) for row in stops), strict=True)
        add_offers(page, list(views), [[shape(one, "Firm offer", canvas.RED)] if one else [] for one in firm])
    states = _states(batch)
    limits = [results.limited_by.iloc[row].split("; ") for row in stops]
    meaning = "Bounds the offer" if batch.study.task == "aggregate" else "Binds in the root's OPF"
    note = "The states are those of the least and the most import. Only the diamonds follow the slider."
    net = next(iter(states.values())).net if states and "bus" in batch.study.options else batch.study.net
    add_grid(page, net, {name: [flow] for name, flow in states.items()}, limits, meaning, note)
    _add_results(page, batch)
    page.bullets("Firm region", [batch.firm["reason"]] * bool(batch.firm["reason"]))
    return page


def _verdict(batch: Batch) -> tuple[str, str]:
    total, failed = len(batch.ok), int((~batch.ok).sum())
    kind = "Every offer is certified, each for its scenario alone."
    if batch.model != "ac":
        kind = f"The {MODEL_NAMES[batch.model]} model's offers carry no AC guarantee."
    if failed:
        return (
            "bad",
            f"{failed} of {count(total, 'scenario')} failed; the table gives the reasons. {kind * (failed < total)}",
        )
    return "good" if batch.model == "ac" else "unproven", f"No scenario failed. {kind}"


def _cards(batch: Batch) -> Iterator[Card]:
    def spread(values: pd.Series) -> str:
        return display.span(values.min(), values.max())

    results = batch.results
    yield Card("Scenarios", str(len(results)), f"{batch.ok.sum()} ok, {(~batch.ok).sum()} failed")
    yield from spread_cards(batch.potentials, f"over {count(batch.potentials.upward_mw.count(), 'scenario')}")
    if "cost" in results and batch.ok.any():
        yield Card("Cost", spread(results.cost[batch.ok]), batch.names.cost_unit)
    if firm := batch.firm_offer():
        yield Card(
            "Firm offer", spread(firm.vertices.p_mw), f"MW, in each of {count(batch.firm['scenarios'], 'scenario')}"
        )
    if unsound := int((results.present_state != "").sum()):
        yield Card("Present state beyond a limit", str(unsound), f"of {count(len(results), 'scenario')}")


def _charts(batch: Batch) -> Iterator[series.Chart]:
    """A scenario that failed its closing check has figures, but they promise nothing."""
    results, firm = batch.results, batch.firm_offer()
    table = results.select_dtypes("number").where(pd.Series(batch.ok, results.index), axis=0)
    marks = [
        series.mark("No offer", ~batch.ok, "x"),
        series.mark("Present state beyond a limit", batch.ok & (results.present_state != ""), "triangle-up"),
    ]
    for title, power, unit, key in [("Active power", "P", "MW", "p_mw"), ("Reactive power", "Q", "Mvar", "q_mvar")]:
        if batch.model == "dc" and power == "Q":
            continue
        name = "Sum of the offers" if key in table else "Range of the offer"
        drawn = [series.band(name, table[f"min_{key}"], table[f"max_{key}"])]
        if firm is not None:
            low, high = (np.where(batch.ok, end, np.nan) for end in firm.vertices[key].agg(["min", "max"]))
            scope = f", in {batch.firm['scenarios']} of the scenarios" * (batch.firm["scenarios"] < len(table))
            drawn.append(series.band(f"Firm offer{scope}", low, high, canvas.RED))
        for column, name in ((f"present_{key}", "Operating point"), (key, "Sum of the set-points")):
            drawn += [series.line(name, table[column])] if column in table else []
        yield series.chart(title, unit, drawn, marks, power)
    if "cost" in table:
        central = series.line("Central optimum", table.central_cost, canvas.GREY, dashed=True)
        yield series.chart("Cost", batch.names.cost_unit, [series.line("One-shot", table.cost, canvas.BLUE), central])


def _views(batch: Batch, row: int) -> list[View]:
    """One for each place."""
    result = batch.results.iloc[row]
    if not batch.ok[row]:
        return [no_offer(f"{result.status}: {result.reason}")] * len(batch.places)
    aggregated = batch.study.task == "aggregate"
    agreed, views = {} if aggregated else batch.interfaces(row), []
    for file in batch.places:
        if not aggregated and file not in agreed:
            views.append(no_offer("This part made no offer of its own in this scenario."))
            continue
        offer, rows = batch.offer(row, file), agreed.get(file)
        if isinstance(offer, Offer):
            view = offer_view(offer, None if rows is None else rows[list(COLUMNS)].iloc[0].tolist())
        else:
            view = port_view(offer, None if rows is None else rows.bus.tolist(), batch.names, rows)
        view["facts"] += [["Present state", result.present_state, True], ["Note", result.reason]]
        views.append(with_limits(view, result.limited_by.split("; "), batch.names) if aggregated else view)
    return views


def _states(batch: Batch) -> dict[str, ClosingFlow]:
    """Power flows of the scenarios with the least and the most import."""
    good = batch.results[batch.ok].reset_index()
    key = next((key for key in ("p_mw", "present_p_mw", "max_p_mw") if key in good and good[key].notna().any()), None)
    ends = {good[key].idxmax(): "most", good[key].idxmin(): "least"} if key else {}
    states = {}
    for position, end in reversed(ends.items()):
        row, name = int(good["index"][position]), str(good.scenario[position])
        when = f"{name} ({end} import)" if len(ends) > 1 else name
        with if_possible():
            if batch.study.task == "aggregate":
                states[f"Present set-points, {when}"] = _present(batch, row, name)
            else:
                states[f"Dispatched, {when}"] = check_dispatch(load_grid(batch.path(row) / "dispatched.json"))
    return states


def _present(batch: Batch, row: int, scenario: str) -> ClosingFlow:
    net, offer = batch.study.scenario_net(scenario), batch.offer(row)
    if not isinstance(offer, Offer) or offer.operating_point is None:
        return present_state(net)
    bus = feeder_of(to_network(net), batch.study.options.get("bus")).root.buses[0]
    return present_feeder_state(net, bus, offer.operating_point.vm_pu)


def _add_results(page: Page, batch: Batch) -> None:
    table, stops = batch.results.join(batch.potentials), {row: step for step, row in enumerate(batch.stops)}
    rows, note = list(range(len(table))), "Click a row to choose it."
    if len(rows) > _MOST_ROWS:
        rows = sorted({*stops, *np.flatnonzero(~batch.ok)[:_MOST_ROWS].tolist()})
        note += " These are the scenarios of the slider and the first that failed; results.csv has them all."
    table = table.iloc[rows].drop(columns=table.filter(like="mvar").columns if batch.model == "dc" else [])
    add_table(page, "Results", note, table, choices=[stops.get(row) for row in rows])
