"""`flexagg batch`: every scenario of a study, with charts of them all."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from flexagg.cli import console, inputs
from flexagg.cli.folder import REDISPATCH, REPORT, WORKBOOK, Folder
from flexagg.display import caveat
from flexagg.grid.checks.run import findings
from flexagg.offers.offer import Offer
from flexagg.offers.potential import spread_text
from flexagg.report import canvas
from flexagg.report.batch import BAND_SIZE, plot_band, plot_overlay
from flexagg.report.pages.batch import Batch, batch_page
from flexagg.report.pages.series import spaced
from flexagg.report.section import of_grid
from flexagg.study.batch import run_batch
from flexagg.study.spec import OPTIONS
from flexagg.study.study import Study, load_study
from flexagg.wording import count

_SETTINGS = ("free_taps", "devices", "error_percent", "profiles", "task", *OPTIONS)
_FILES = ("results.csv", "batch.json", "firm_offer.json", REDISPATCH, WORKBOOK, REPORT)
_CHARTS = ("band", "band-q", "overlay")
_LISTED, _OVERLAID = 5, 96


def main(args: Namespace) -> int:
    folder = Folder(args.out, args, inputs.input_files(args), _FILES)
    study = load_study(args.grid, **{name: getattr(args, name, None) for name in _SETTINGS})
    inputs.show_warnings([finding for finding in findings(study.net) if finding.severity == "warning"])
    console.show_list("Assumed", study.assumptions)
    if not study.has_scenarios:
        console.tell("note: there are no scenarios, so the batch is the base case alone. Give --profiles or a study.")
    results = _run(study, args)
    summary = dict(results.attrs)
    results.attrs = {"firm": summary["firm"]}  # for the charts; pandas would copy all others at every step
    folder.written += ["results.csv", "batch.json", *summary["firm"]["files"], "scenarios/"]
    batch = Batch(results, study, folder.root, summary["firm"])
    firm = batch.firm_offer()
    _show(batch, summary, firm)
    _charts(batch, firm, folder)
    folder.sheets["results"] = results
    folder.redispatch(batch.redispatch)
    folder.workbook(study.net, batch.model)
    folder.report(batch_page(batch), batch.model)
    folder.show()
    return int(summary["failed"] > 0)


def _run(study: Study, args: Namespace) -> pd.DataFrame:
    given = {name: getattr(args, name) for name in ("workers", "timeout", "certificates")} | inputs.cluster_options(
        args
    )
    with console.progress("Scenarios", len(study.scenario_names)) as bar:
        return run_batch(study, out=args.out, progress=lambda done, _: bar.update(done - bar.n), **given)


def _show(batch: Batch, summary: dict[str, Any], firm: Offer | None) -> None:
    results, model = batch.results, batch.model
    failed = results[results.status != "ok"]
    reused = f", {summary['reused']} kept from an earlier run" * bool(summary["reused"])
    tally = f"{len(results) - len(failed)} ok, {len(failed)} failed"
    print(f"{count(len(results), 'scenario')}{caveat(model)}: {tally}{reused}")
    for row in failed.head(_LISTED).itertuples():
        print(f"  {row.scenario}: {row.status}. {row.reason}")
    if len(failed) > _LISTED:
        print("  results.csv has the reasons for the others.")
    if len(unsound := results[results.present_state != ""]):
        first = unsound.iloc[0]
        print(f"In {count(len(unsound), 'scenario')} the present state is not within the limits; see results.csv.")
        print(f"  {first.scenario}: {first.present_state}")
    if text := spread_text(batch.potentials):
        print(f"Potential in {count(batch.potentials.upward_mw.count(), 'scenario')}: {text}")
    if firm is not None:
        print(f"Firm over {count(summary['firm']['scenarios'], 'scenario')}: {firm!r}")
    if reason := summary["firm"]["reason"]:
        print(f"Firm region: {reason}")


def _charts(batch: Batch, firm: Offer | None, folder: Folder) -> None:
    results, model, study = batch.results, batch.model, batch.study
    for stem in _CHARTS:  # an earlier run's may show scenarios that are gone
        for kind in ("png", "svg", "pdf"):
            (folder.root / f"{stem}.{kind}").unlink(missing_ok=True)
    good = results[results.status == "ok"]
    if good.empty:
        return
    kind = "Certified flexibility" if model == "ac" else f"No AC guarantee: {model} flexibility"
    kind = of_grid(kind, batch.names)
    axes = {"band": plot_band(results, ax=canvas.offscreen(BAND_SIZE), firm=firm, title=f"{kind} in P")}
    if model != "dc":
        ax = canvas.offscreen(BAND_SIZE)
        axes["band-q"] = plot_band(results, ax=ax, column="q_mvar", firm=firm, title=f"{kind} in Q")
    if study.task == "aggregate":
        rows = np.array([row for row in batch.stops if batch.ok[row]] or good.index)  # the report reads these too
        shown = rows[spaced(len(rows), _OVERLAID)].tolist()
        offers = {results.scenario[row]: batch.offer(row) for row in shown}
        title = f"Offers of {f'{len(shown)} of ' * (len(shown) < len(good))}{count(len(good), 'scenario')}"
        if len(plain := {name: offer for name, offer in offers.items() if isinstance(offer, Offer)}) == len(offers):
            axes["overlay"] = plot_overlay(plain, ax=canvas.offscreen(), firm=firm, title=of_grid(title, batch.names))
    for stem, ax in axes.items():
        canvas.footnote(ax, study.assumptions)
        folder.chart(ax, stem)
