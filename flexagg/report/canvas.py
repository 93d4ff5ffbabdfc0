"""What all charts share: their axes, the wording of signs, the legend, and saving."""

import io
import json
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from flexagg import __version__
from flexagg.output import PathLike, legible, provenance, write_bytes
from flexagg.wording import shortened

SIZE = (7.6, 6.0)  # inches
BLUE = "#0072b2"
INK = "#222222"
GREY = "#666666"
RED = "#c1121f"
_WIDEST = 62  # characters of a label in a legend of two columns
QUANTITIES = {"p_mw": "P", "q_mvar": "Q"}
Entries = list[tuple[Artist, str]]


def axes_or_new(ax: Axes | None, size: tuple[float, float] = SIZE, projection: str | None = None) -> Axes:
    """A new figure belongs to pyplot, so that notebooks and `plt.show()` display it."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # choosing a backend may need a display, which the commands must not

    return plt.figure(figsize=size, layout="constrained").add_subplot(projection=projection)


def offscreen(size: tuple[float, float] = SIZE, projection: str | None = None) -> Axes:
    """Axes that need no display, and that are freed like any other object."""
    return Figure(figsize=size, layout="constrained").add_subplot(projection=projection)


def literal(text: object) -> str:
    """Matplotlib reads text between dollar signs as a formula, and copies control characters into an SVG."""
    return legible(" ".join(str(text).split())).replace("$", r"\$")


def directions(quantity: str, deviation: bool = False) -> tuple[str, str, str]:
    """What negative values mean, the quantity with its unit, and what positive values mean."""
    unit = {"P": "MW", "Q": "Mvar"}[quantity]
    if not deviation:
        return "← export", f"{quantity} ({unit})", "import →"
    up, down = (" (upward)", " (downward)") if quantity == "P" else ("", "")
    return f"← less import{up}", f"Δ{quantity} ({unit})", f"more import{down} →"


def power_label(quantity: str, deviation: bool = False, shown: Sequence[float] = (-1, 1)) -> str:
    """The label of a P or Q axis, with those of its directions that lie between the ends `shown`."""
    negative, label, positive = directions(quantity, deviation)
    return "      ".join([*[negative] * bool(min(shown) < 0), label, *[positive] * bool(max(shown) > 0)])


def label_powers(ax: Axes, deviation: bool = False) -> None:
    """For a P-Q chart whose view is settled."""
    ax.set(xlabel=power_label("P", deviation, ax.get_xlim()), ylabel=power_label("Q", deviation, ax.get_ylim()))


def metering(deviation: bool = False) -> str:
    reference = "Deviation from the operating point" if deviation else "Absolute exchange"
    return f"{reference} at the parent's bus; import flows into the feeder"


def heading(ax: Axes, title: str, subtitle: str) -> None:
    size = 11.5 if len(title) <= 72 else 9.5
    ax.set_title(literal(shortened(title, 96)), loc="left", fontsize=size, fontweight="bold", color=INK, pad=21)
    ax.annotate(literal(subtitle), (0, 1), (0, 7), "axes fraction", "offset points", fontsize=8.5, color=GREY)


def footnote(ax: Axes, assumptions: Sequence[str]) -> None:
    """Small print below the figure. Saving widens the page to take it in."""
    if assumptions:
        lines = textwrap.wrap(f"Assumed: {' '.join(assumptions)}", 125, max_lines=8, placeholder=" …")
        ax.figure.text(0.01, 0, "\n".join(map(literal, lines)), va="top", fontsize=7.5, color=GREY)


def tidy_axes(ax: Axes) -> None:
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


def zero_lines(ax: Axes) -> None:
    """Only where they are in view: a feeder that always imports should still fill its chart."""
    for (low, high), draw in ((ax.get_xlim(), ax.axvline), (ax.get_ylim(), ax.axhline)):
        if low < 0 < high:
            draw(0, color="#999999", linewidth=0.7, zorder=0.8)


def legend_below(ax: Axes, entries: Sequence[tuple[Artist, str]], *, columns: int = 2, points: float = 36) -> None:
    if columns == 2 and max((len(label) for _, label in entries), default=0) > _WIDEST:
        columns = 1
    shift = ScaledTranslation(0, -points / 72, ax.figure.dpi_scale_trans)
    _legend(
        ax, entries, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=ax.transAxes + shift, ncols=columns
    )


def legend_beside(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    _legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))


def warning(ax: Axes, lines: Sequence[str]) -> None:
    """Red lines that head the legend."""
    legend = ax.get_legend()
    assert legend is not None
    legend.set_title("\n".join(map(literal, lines)))
    legend.get_title().set(color=RED, fontsize=8.5, fontweight="bold", multialignment="center")


def _legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **place: Any) -> None:
    handles, labels = [handle for handle, _ in entries], [literal(label) for _, label in entries]
    # A label that begins with an underscore would be taken for a hidden one.
    labels = [f" {label}" if label.startswith("_") else label for label in labels]
    ax.legend(handles, labels, frameon=False, fontsize=8.5, columnspacing=1.5, **place)


def rendered(ax: Axes, kind: str, options: Mapping[str, Any] | None = None) -> bytes:
    """The figure of `ax` as "png", "svg" or "pdf", with the versions and options in its metadata."""
    maker, record = f"flexagg {__version__}", json.dumps(provenance(options))
    metadata = {
        "png": {"Software": maker, "Description": record},
        "svg": {"Creator": maker, "Description": record, "Date": None},
        "pdf": {"Creator": maker, "Subject": record, "CreationDate": None},
    }[kind]
    figure, file = ax.figure, io.BytesIO()
    assert isinstance(figure, Figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each letter of a name that the font lacks
        figure.savefig(file, format=kind, dpi=140, metadata=metadata, bbox_inches="tight", pad_inches=0.12)
    return file.getvalue()


def save_chart(ax: Axes, path: PathLike, options: Mapping[str, Any] | None = None) -> Path:
    return write_bytes(rendered(ax, Path(path).suffix[1:].lower(), options), path)
