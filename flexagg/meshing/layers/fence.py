"""Planes that serve all layers of a mesh, each with an offset for every mode."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial import QhullError

from flexagg.arrays import Floats, Ints
from flexagg.errors import CertificateError
from flexagg.meshing.fence import flattest, planes_inside
from flexagg.meshing.layers.focus import Q_WORTH, focus_on, undented, yielding
from flexagg.meshing.layers.tilting import tilted
from flexagg.meshing.planes import CLEARANCE
from flexagg.meshing.surface import ThinRegion
from flexagg.network.modes import Modes
from flexagg.proof.cover import check_wrapped
from flexagg.proof.discs import Surface
from flexagg.proof.layers import Layered, Tiers
from flexagg.proof.mesh import P_AXIS, Q_AXIS, VM_AXIS
from flexagg.proof.modal import discs
from flexagg.proof.union import Rows
from flexagg.sets.polytope import Polytope
from flexagg.solvers.lp import solve_lp

_NORMAL_DIGITS, _OFFSET_DIGITS = 10, 7  # a horizon's file holds many of these numbers
_FIRST_PLANES = 0.6  # the share of all planes that is fitted to the mean of the layers; the rest come from splitting
_NOISE = 1e-14  # p.u. by which rounding moves an end of the voltage range
_END_WEIGHT = 0.3  # of reaching the ends of the voltage range, against keeping a whole step of room


def modal_fence(mesh: Layered, max_facets: int, tolerance: float) -> Rows:
    if not mesh.axes:
        return np.empty((0, 0)), np.empty((0, len(mesh.tiers.modes)))
    try:
        normals, gaps = _planes(mesh, max_facets, tolerance)
        normals, owner = tilted(mesh, normals, gaps, max_facets) if len(mesh.axes) > 1 else (normals, None)
    except (QhullError, np.linalg.LinAlgError, CertificateError) as error:
        raise ThinRegion("its region is too thin and curved for a convex polytope") from error
    normals = normals.round(_NORMAL_DIGITS)
    full = normals @ np.eye(3)[list(mesh.axes)]
    heights = mesh.nearest(normals) - CLEARANCE * full[:, :VM_AXIS].any(axis=1)

    def offsets_for(owner: Ints) -> tuple[Ints, Floats]:
        used = np.unique(owner)
        lowest = np.column_stack([heights[:, owner == plane, plane].min(axis=1) for plane in used])
        return used, _evened(mesh.tiers, lowest, full[used])

    used, offsets = offsets_for((heights[0] - heights[0].max(axis=0)).argmax(axis=1) if owner is None else owner)
    spare = (heights[..., used] - (mesh.tiers.stations @ offsets.T)[:, None]).min(axis=0)
    used, offsets = offsets_for(used[(spare / np.ptp(mesh.flows.points @ full[used].T, axis=0)).argmax(axis=1)])
    return normals[used], offsets


def _planes(mesh: Layered, max_facets: int, tolerance: float) -> tuple[Floats, Floats]:
    """The normals that suit a mean of the layers, and how much of it each plane cuts off."""
    first, focus, count = mesh.layers[0], focus_on(mesh.tiers.modes), mesh.prisms.count
    mean, radii = (focus.mean(part[mesh.layer_controls[: len(mesh.tiers.modes)]]) for part in mesh.controls)
    surface = Surface(mean[:, mesh.axes], radii, np.array(mesh.axes) != VM_AXIS, first.face_controls)
    corners = surface.points[:count]
    fit = partial(planes_inside, surface, corners, mesh.axes, tolerance=tolerance, hold=None, q_worth=Q_WORTH)
    try:
        normals, bounds = fit(math.ceil(_FIRST_PLANES * max_facets))
    except CertificateError:
        normals, bounds = fit(max_facets)
    flows = replace(first.flows, exchange=mean[:count, P_AXIS] + 1j * mean[:count, Q_AXIS], vm=mean[:count, VM_AXIS])
    check_wrapped(replace(first, flows=flows), normals, bounds)  # a curved sheet need not hold its own centre
    return normals, np.maximum((corners @ normals.T).max(axis=0) - bounds, 0.0)


def _evened(tiers: Tiers, lowest: Floats, normals: Floats) -> Floats:
    """Offsets without dents that are at most `lowest` at each of the stations."""

    def rounded(offsets: Floats) -> Floats:
        floored = np.floor(offsets * 10**_OFFSET_DIGITS) / 10**_OFFSET_DIGITS
        return np.where(normals[:, :VM_AXIS].any(axis=1, keepdims=True), floored, offsets)

    stations, count, give = tiers.stations, len(tiers.modes), yielding(tiers.modes, normals)
    offsets = undented(tiers.modes, lowest[:count].T, normals)
    for station in count + np.argsort(np.count_nonzero(stations[count:], axis=1), kind="stable"):
        excess, shares = offsets @ stations[station] - lowest[station], give * stations[station]
        offsets -= (np.where(excess > _NOISE, excess, 0.0) / (shares @ stations[station]))[:, None] * shares
    offsets = undented(tiers.modes, rounded(offsets), normals)
    offsets[:, 1:] = rounded(offsets[:, 1:])
    return offsets


def modal_embedding(mesh: Layered) -> Floats:
    """Like `embedding`, with planes that are affine in the batteries' powers too."""
    (points, radii, weights), axes, places = discs(mesh), mesh.axes, _along_ways(mesh.tiers.modes)
    result = np.zeros((len(axes) + len(mesh.tiers.modes), 3))
    result[np.arange(len(axes)), axes] = 1.0
    if VM_AXIS not in axes:
        result[len(axes) :, VM_AXIS] = points[0, VM_AXIS]
    for axis in {P_AXIS, Q_AXIS} - set(axes):
        plane = flattest(np.column_stack([points[:, axes], weights @ places]), points[:, axis], radii)
        result[:, axis] = _by_mode(plane, places)
    return result


def nominal_voltage(mesh: Layered, fence: Rows) -> Floats | None:
    """For a stack, an affine u that lies half a step inside the fence wherever that is a whole step high."""
    setting, whole = mesh.system.setting, mesh.system.whole
    if (stack := setting.stack(whole)) is None or setting.vm_range is None:
        return None
    (normals, offsets), half, places = fence, np.sqrt(stack.step), _along_ways(mesh.tiers.modes)
    slope, stops = normals[:, -1], (stack.factors.max() * half, stack.factors.min() / half)
    inner = np.column_stack([normals[:, :-1], slope * half ** np.sign(slope)])
    designs, bounds = [], []
    for place, own in zip(places, offsets.T, strict=True):
        plan = Polytope(inner, own).vertices[:, :-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = (own - plan @ inner[:, :-1].T) / inner[:, -1]
        low, high = ends[:, slope < 0].max(axis=1), ends[:, slope > 0].min(axis=1)
        for vm in set(setting.vm_range):
            designs.append(np.column_stack([plan, np.tile([vm, *place, 1.0], (len(plan), 1))]))
            bounds.append(np.column_stack([low, high, np.tile(vm / np.array(stops), (len(plan), 1))]))
    design, (low, high, least, most) = np.vstack(designs), np.vstack(bounds).T
    if not len(design):
        raise ThinRegion(f"it keeps its limits over less than one step of {whole.changers[stack.changer]}")
    varies = (np.ptp(design, axis=0) > 0) | (np.arange(design.shape[1]) == design.shape[1] - 1)
    plane, middle = np.zeros(design.shape[1]), (low + high) / 2
    plane[varies] = _between(design[:, varies], [(low, high, 1.0), (least, most, _END_WEIGHT), (middle, middle, 1e-3)])
    return _by_mode(plane, places)


def _between(design: Floats, bands: list[tuple[Floats, Floats, float]]) -> Floats:
    """The coefficients with which the design strays least from these bands, each by its weight."""
    count, width = design.shape
    strays = sp.kron(sp.eye_array(len(bands)), sp.vstack([-sp.eye_array(count)] * 2))
    return solve_lp(
        np.concatenate([np.zeros(width), np.repeat([weight for *_, weight in bands], count)]),
        sp.hstack([sp.csr_array(np.tile(np.vstack([-design, design]), (len(bands), 1))), strays]),
        np.concatenate([side for low, high, _ in bands for side in (-low, high)]),
        bounds=[(None, None)] * width + [(0, None)] * (count * len(bands)),
    ).x[:width]


def _along_ways(modes: Modes) -> Floats:
    """Coordinates for each mode, of which the batteries' powers are an affine function."""
    count = len(modes.ways)
    sides = np.column_stack([1 - modes.balance, -modes.balance]).ravel()
    return np.vstack([np.zeros((1, count)), np.eye(count).repeat(2, axis=0) * sides[:, None]])


def _by_mode(plane: Floats, places: Floats) -> Floats:
    """From slopes over the axes, slopes over these places and an intercept."""
    own, others = np.split(plane[:-1], [len(plane) - 1 - places.shape[1]])
    return np.concatenate([own, places @ others + plane[-1]])
