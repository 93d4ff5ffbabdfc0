"""The paper's Figure 4: the sets of the backward sweep and the states of the forward sweep."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flexagg.adp.control import ControlProblem
from flexagg.adp.problem import TreeSolution
from flexagg.errors import InputError
from flexagg.sets.ellipsoid import Ellipsoid
from flexagg.sets.polytope import Polytope

_STYLES = (("black", "o"), ("tab:red", "x"), ("tab:green", "+"), ("tab:purple", "1"), ("tab:orange", "2"))


def plot_control(
    control: ControlProblem, solutions: Mapping[str, TreeSolution], *, figure: Figure | None = None
) -> Figure:
    """A panel per time step, with its exact set, any approximation of it, and each labelled solution's path so far."""
    if len(control.start) != 2:
        raise InputError(f"Only a system with two states can be drawn; this one has {len(control.start)}.")
    figure = figure or Figure(figsize=(3.1 * (control.steps + 1), 3.9), layout="constrained")
    panels = figure.subplots(1, control.steps + 1, sharex=True, sharey=True)
    for t, (panel, exact) in enumerate(zip(panels, reversed(control.reachable_sets()), strict=True)):
        _fill(panel, exact, "tab:blue", "states that can reach the terminal set")
        for k, (label, solution) in enumerate(solutions.items()):
            colour, marker = _STYLES[k % len(_STYLES)]
            message = solution.messages.get(f"t{t}")
            if message and not np.isclose(message.region.volume, exact.volume):
                _fill(panel, message.region, colour)
            path = control.states(solution)[: t + 1]
            style = {"marker": marker, "markevery": [t], "markersize": 8, "fillstyle": "none", "linewidth": 0.9}
            panel.plot(*path.T, color=colour, label=f"{label} (cost {solution.cost:.3f})", **style)
        panel.set(title=f"t = {t}", xlabel="state 1")
    panels[0].set_ylabel("state 2")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _fill(panel: Axes, region: Polytope | Ellipsoid, colour: str, label: str | None = None) -> None:
    if isinstance(region, Ellipsoid):
        angles = np.linspace(0, 2 * np.pi, 120)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, : region.semi_axes.shape[1]]
        outline = region.centre + circle @ region.semi_axes.T
    else:
        outline = region.vertices
    panel.fill(*outline.T, facecolor=(colour, 0.15), edgecolor=colour, label=label)
