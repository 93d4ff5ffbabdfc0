"""How results look in a terminal and in a notebook."""

import html
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import pandas as pd

SIGNS = "P and Q are positive from the parent into the feeder."
LONG = 50_000  # cells of a table, which then takes a noticeable time to read

# The commands put their progress bar here. It takes a label, the total if that is known, and the items.
BAR: ContextVar[Callable[[str, int | None, Iterable[Any]], Iterable[Any]] | None] = ContextVar("bar", default=None)
_Item = TypeVar("_Item")


def tracked(items: Iterable[_Item], label: str, total: int | None, cells: int) -> Iterable[_Item]:
    """`items`, with a bar if a command is running and they are part of a table with this many cells."""
    bar = BAR.get()
    return items if bar is None or cells < LONG else bar(label, total, items)


def caveat(model: str) -> str:
    return "" if model == "ac" else f" ({model}; no AC guarantee)"


def deviation(p_mw: float, q_mvar: float) -> str:
    return f"off by up to {p_mw:.3g} MW and {q_mvar:.3g} Mvar at fixed set-points"


def paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def facts(heading: str, rows: Mapping[str, str]) -> str:
    """A heading above a table of labelled values. Empty values are left out."""
    left = 'style="text-align: left"'
    cells = (
        f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>" for label, text in rows.items() if text
    )
    return f"<p><b>{html.escape(heading)}</b></p><table>{''.join(cells)}</table>"


def table(frame: "pd.DataFrame") -> str:
    counts = {
        name: frame[name].astype("string").fillna("") for name in frame.select_dtypes("Int64") if frame[name].hasnans
    }
    shown = frame.round(9).assign(**counts)  # pandas would print <NA>
    return str(shown.to_html(index=False, max_rows=20, float_format="{:.6g}".format, na_rep="", border=0))


def span(low: float, high: float, unit: str = "") -> str:
    ends = dict.fromkeys(f"{end + 0.0:.4g}" for end in (low, high))
    return f"{' to '.join(ends)} {unit}".rstrip()
