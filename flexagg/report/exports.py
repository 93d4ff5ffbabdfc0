"""Corners, half-spaces, outlines and redispatch potential as CSV or JSON."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexagg.errors import InputError, require_choice
from flexagg.offers.coupling import PORT_COLUMNS, PORT_UNITS
from flexagg.offers.offer import Offer, deviations
from flexagg.offers.port_offer import PortOffer, extremes, port_terms
from flexagg.operations.flexibility import Flexibility
from flexagg.output import PathLike, provenance, write_csv, write_json
from flexagg.report import redispatch, section
from flexagg.report.section import PortSource, Source

FORMAT, VERSION = "flexagg-export", 1
SIGNS = "positive from the parent into the feeder; metered at the parent's bus"
TABLES = ("corners", "halfspaces", "outline", "redispatch")
_SUFFIXES = {"mw": "MW", "mvar": "Mvar", "pu": "p.u."}
_UNITS = {
    "p_mw": "MW",
    "q_mvar": "Mvar",
    "delta_p_mw": "MW",
    "delta_q_mvar": "Mvar",
    "vm_pu": "p.u.",
    "vm_squared_pu": "p.u. squared",
}


def export(source: Any, path: PathLike, *, table: str = "corners", deviation: bool = False) -> pd.DataFrame:
    """Write a table of the region as .csv or .json, and return it.

    Args:
        source: The result of `aggregate`, or an offer, which has no outline.
        table: "corners" or "halfspaces" of the offer, the "outline" of the true region, or the "redispatch"
            potential. For that, `source` may also be a horizon, the result of `coordinate`, or the folder of a batch.
        deviation: Measure P and Q from the operating point. The voltage stays absolute.

    An offer at several interconnections has too many corners to list, so those that reach furthest in the powers,
    voltages and angles are written, with a row for each interconnection. Its half-spaces are over its coordinates.
    """
    if Path(path).suffix.lower() not in (".csv", ".json"):
        raise InputError(f"{path}: an export is a .csv or a .json file.")
    require_choice("table", table, TABLES)
    if table == "redispatch":
        return export_redispatch(redispatch.redispatch(source), path)
    if isinstance(source, PortSource):
        return _export_ports(source if isinstance(source, PortOffer) else source.offer, path, table, deviation)
    offer = section.offer_of(source)
    frame = _measured(_table(source, table), offer, deviation)
    labels = {"kind": _kind(offer.model, table), "reference": "deviation" if deviation else "absolute", "signs": SIGNS}
    tolerances = {"tolerance_mw": offer.tolerance_mw, "tolerance_mvar": offer.tolerance_mvar}
    stated = (tolerances if any(tolerances.values()) else {}) | deviations(offer) if table != "outline" else {}
    _write(path, table, frame.assign(**stated), labels, _details(offer, frame))
    return frame


def _write(path: PathLike, table: str, frame: pd.DataFrame, labels: dict[str, str], details: dict[str, Any]) -> None:
    """The labels go with both: the frame, for CSV, and the details, for JSON."""
    if Path(path).suffix.lower() == ".csv":
        write_csv(frame.assign(**labels), path)
    else:
        write_json({"format": FORMAT, "version": VERSION, "table": table} | labels | details, path)


def export_redispatch(found: redispatch.Redispatch, path: PathLike) -> pd.DataFrame:
    labels = {"kind": _kind(found.model, "redispatch"), "signs": redispatch.SIGNS, "deliverable": found.deliverable}
    if Path(path).suffix.lower() == ".csv":
        write_csv(found.table.assign(**labels), path)
        return found.table
    units = {name: unit for name in found.table if (unit := _SUFFIXES.get(name.rpartition("_")[2]))}
    rows = found.table.astype(object).where(found.table.notna(), None).to_dict("records")
    details = {"units": units, "model": found.model, "provenance": provenance(), "rows": rows}
    write_json({"format": FORMAT, "version": VERSION, "table": "redispatch"} | labels | details, path)
    return found.table


def _export_ports(offer: PortOffer, path: PathLike, table: str, deviation: bool) -> pd.DataFrame:
    if deviation or table == "outline":
        raise InputError("An offer at several interconnections has no outline, and no operating point to deviate from.")
    if table == "corners":
        found = np.unique(extremes(offer), axis=0)
        rows = [(k, port, *own) for k, corner in enumerate(found.tolist(), 1) for port, own in enumerate(corner, 1)]
        frame = pd.DataFrame(rows, columns=["corner", "interconnection", *PORT_COLUMNS])
    else:
        region, box = port_terms(offer)[0], np.eye(offer.dimension)
        frame = pd.DataFrame(np.vstack([region.A, box, 0.0 - box]), columns=[f"a_{k + 1}" for k in range(len(box))])
        frame["b"] = np.r_[region.b, np.ones(2 * len(box))]
    labels = {"kind": "certified", "reference": "absolute", "signs": SIGNS}
    units = {name: unit for name, unit in zip(PORT_COLUMNS, PORT_UNITS, strict=True) if name in frame}
    details = {"units": units, "model": "ac", "provenance": offer.provenance, "rows": frame.to_dict("records")}
    _write(path, table, frame, labels, details)
    return frame


def _table(source: Source, table: str) -> pd.DataFrame:
    if table != "outline":
        offer = section.offer_of(source)
        return offer.vertices if table == "corners" else offer.halfspaces
    if not isinstance(source, Flexibility):
        raise InputError("An offer holds no outline. Export it from the result of aggregate.")
    return source.outline


def _measured(frame: pd.DataFrame, offer: Offer, deviation: bool) -> pd.DataFrame:
    if not deviation:
        return frame
    p, q = section.origin_of(offer, deviation)
    if "b" in frame:  # a·(x₀ + Δx) ≤ b
        moved = frame.assign(b=frame.b - frame.a_p * p - frame.a_q * q)
        return moved.rename(columns={"a_p": "a_delta_p", "a_q": "a_delta_q"})
    moved = frame.assign(p_mw=frame.p_mw - p, q_mvar=frame.q_mvar - q)
    return moved.rename(columns={"p_mw": "delta_p_mw", "q_mvar": "delta_q_mvar"})


def _kind(model: str, table: str) -> str:
    if model != "ac":
        return f"{model} model; no AC guarantee" + "; only P has a meaning" * (model == "dc")
    return "sampled outline; not certified" if table == "outline" else "certified"


def _details(offer: Offer, frame: pd.DataFrame) -> dict[str, Any]:
    variables = list(frame)
    details: dict[str, Any] = {}
    if "b" in frame:
        delta = "delta_" * ("a_delta_p" in frame)
        variables = [f"{delta}p_mw", f"{delta}q_mvar", "vm_pu" if "a_vm" in frame else "vm_squared_pu"]
        terms = [f"{factor} * {variable}" for factor, variable in zip(frame.columns[:3], variables, strict=True)]
        details["inequality"] = f"{' + '.join(terms)} <= b"
    return details | {
        "units": {name: _UNITS[name] for name in variables if name in _UNITS},
        "model": offer.model,
        "tolerance_mw": offer.tolerance_mw,
        "tolerance_mvar": offer.tolerance_mvar,
        **deviations(offer),
        "operating_point": offer.operating_point and offer.operating_point._asdict(),
        "provenance": offer.provenance or provenance(),
        "rows": frame.to_dict("records"),
    }
