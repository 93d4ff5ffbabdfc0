"""From a feeder to a certified offer: anchors, mesh, fence, check and cost."""

from collections.abc import Sequence

import numpy as np

from flexagg.arrays import Floats
from flexagg.errors import CertificateError, InputError, NoSolutionError
from flexagg.flexibility.controls import Port
from flexagg.flexibility.meshing.anchors import Anchors, find_anchors
from flexagg.flexibility.meshing.costing import value_function
from flexagg.flexibility.meshing.fence import embedding, fence
from flexagg.flexibility.meshing.refine import certifiable
from flexagg.flexibility.meshing.search import Search
from flexagg.flexibility.meshing.surface import ThinRegion, first_mesh
from flexagg.flexibility.offer import Offer
from flexagg.flexibility.proof.certificate import Certificate, deviations
from flexagg.flexibility.proof.mesh import P_AXIS, Q_AXIS, VM_AXIS, Mesh
from flexagg.flexibility.settings import Settings
from flexagg.flexibility.system import System
from flexagg.grid.network import Network
from flexagg.sets.inner import CLEARANCE, fewer_facets
from flexagg.sets.polytope import Polytope

_DEFAULT_FACETS = {0: 0, 1: 2, 2: 48, 3: 100}
_THIN = 0.8  # a polytope that keeps less than this share of the mesh's P or Q range belongs to a thin region


def certify(
    network: Network,
    ports: Sequence[Port],
    vm_range: tuple[float, float],
    settings: Settings,
    allowed: Polytope | None = None,
    flat: bool = True,
) -> tuple[Offer, Certificate]:
    """An offer within `allowed`, and its certificate. With `flat`, a thin region gives a flat offer.

    Raises:
        NoSolutionError: The feeder has no feasible dispatch.
        CertificateError: Nothing could be proven; `ThinRegion` if that is for want of an interior.
    """
    system = System(network, ports)
    anchors = _anchors(system, vm_range)
    ranges = system.controls.ranges.sum()
    widths = {P_AXIS: ranges.real, Q_AXIS: ranges.imag}
    moving = tuple(axis for axis, width in widths.items() if width > 0)
    if len(moving) < 2 and not flat:
        raise ThinRegion(f"it can {('only move ' + 'PQ'[moving[0]]) if moving else 'move neither P nor Q'}")
    attempts = [moving]
    if flat:
        attempts += [(max(widths, key=widths.__getitem__),)] * (len(moving) == 2) + [()] * (len(moving) > 0)
    voltage = (VM_AXIS,) * (vm_range[0] < vm_range[1])
    for axes in attempts[:-1]:
        try:
            return _attempt(anchors, axes + voltage, settings, allowed)
        except ThinRegion:
            continue
    return _attempt(anchors, attempts[-1] + voltage, settings, allowed)


def _anchors(system: System, vm_range: tuple[float, float]) -> Anchors:
    """If the batched search finds no interior point, Ipopt finds a start for it or says which limits conflict."""
    if anchors := find_anchors(Search(system, vm_range)):
        return anchors
    from flexagg.flexibility.local import Problem, feasible_point  # Pyomo takes a while to import

    problem = Problem(system.network, system.controls.ports, vm_range=vm_range)
    point = feasible_point(problem, margins=(2e-3, 2e-4, 2e-5, 2e-6))
    powers = np.concatenate([point.p + 1j * point.q, point.ports[:, 0] + 1j * point.ports[:, 1]])
    guess = system.controls.clipped(powers[None])[0], float(np.clip(point.exchange[2], *vm_range))
    if anchors := find_anchors(Search(system, vm_range), guess):
        return anchors
    raise CertificateError(
        "its limits can only just be met, or only near voltage collapse, which leaves no room for a proof"
    )


def _attempt(
    anchors: Anchors, axes: tuple[int, ...], settings: Settings, allowed: Polytope | None
) -> tuple[Offer, Certificate]:
    tolerance, facets = settings.boundary_tolerance(VM_AXIS in axes), _DEFAULT_FACETS[len(axes)]
    if settings.max_facets is not None and settings.max_facets <= len(axes):
        raise InputError(f"A P-Q-V polytope has at least 4 facets, but max_facets is {settings.max_facets}.")
    mesh = certifiable(anchors, first_mesh(anchors, axes, tolerance), tolerance)
    certificate, region = _fenced(mesh, max(facets, settings.max_facets or 0), tolerance)
    spans = np.ptp(region.vertices, axis=0)[list(axes)] / np.ptp(mesh.flows.points[:, axes], axis=0)
    if (spans[np.array(axes) != VM_AXIS] < _THIN).any():
        raise ThinRegion("its region is too thin and curved for a convex polytope")

    slack = deviations(mesh, certificate.embedding)[:VM_AXIS]
    tolerances = np.where(np.isin([P_AXIS, Q_AXIS], axes), 0.0, slack + CLEARANCE)
    region = _within(region, allowed, tolerances)
    if len(region.b) > (settings.max_facets or np.inf):
        certificate, region = _capped(certificate, region, settings.max_facets, tolerance, allowed, tolerances)
    certificate.check(region, (tolerances[0], tolerances[1]), allowed)
    cost = value_function(anchors, mesh, region, settings.value_function, tolerance / 5)
    return Offer(region, cost, "ac", *tolerances.tolist()), certificate


def _fenced(mesh: Mesh, max_facets: int, tolerance: float) -> tuple[Certificate, Polytope]:
    rows = fence(mesh, max_facets, tolerance)
    certificate = Certificate.of(mesh, rows, embedding(mesh))
    region = _embedded(certificate, *rows)
    if region.is_empty:
        raise ThinRegion("its region has no interior that can be proven")
    return certificate, region


def _embedded(certificate: Certificate, normals: Floats, bounds: Floats) -> Polytope:
    """A set over the mesh's axes, placed in (P, Q, V)."""
    axes, embedding = certificate.axes, certificate.embedding
    if axes and not Polytope(normals, bounds).volume > 0:
        return Polytope.empty(3)
    if axes:
        least = Polytope(normals, bounds).minimal()
        normals, bounds = least.A, least.b
    others = [axis for axis in range(3) if axis not in axes]
    A, E = np.zeros((len(bounds), 3)), np.eye(3)[others]
    A[:, axes] = normals
    E[:, axes] -= embedding[:-1, others].T
    return Polytope(A, bounds, E, embedding[-1, others])


def _within(region: Polytope, allowed: Polytope | None, tolerances: Floats) -> Polytope:
    """The part of the region whose delivery stays within the ext_grid's own limits."""
    if allowed is None:
        return region
    bounds = allowed.b - np.abs(allowed.A[:, :VM_AXIS]) @ tolerances
    cutting = (region.vertices @ allowed.A.T > bounds).any(axis=0)
    if not cutting.any():
        return region
    clipped = region.intersect(Polytope(allowed.A[cutting], bounds[cutting]))
    if clipped.is_empty:
        (min_p, min_q, _), (max_p, max_q, _) = region.vertices.min(axis=0), region.vertices.max(axis=0)
        raise NoSolutionError(
            f"The feeder can exchange {min_p:.4g} to {max_p:.4g} MW and {min_q:.4g} to {max_q:.4g} Mvar, and none of "
            "that is within its ext_grid's min_p_mw, max_p_mw, min_q_mvar, max_q_mvar and max_s_mva. Widen them."
        )
    return clipped.minimal()


def _capped(
    certificate: Certificate,
    region: Polytope,
    max_facets: int,
    tolerance: float,
    allowed: Polytope | None,
    tolerances: Floats,
) -> tuple[Certificate, Polytope]:
    """The larger of a fence with few planes, and the hull of a few of the full polytope's corners."""
    axes = certificate.axes
    corners = region.vertices[:, axes]
    hull = fewer_facets(corners, max_facets)
    options = [(certificate, _embedded(certificate, hull.A, hull.b))]
    try:
        other, small = _fenced(certificate.mesh, max_facets, tolerance)
        options.append((other, _within(small, allowed, tolerances)))
    except (CertificateError, NoSolutionError):
        pass
    options = [option for option in options if len(option[1].b) <= max_facets]
    return max(options, key=lambda option: Polytope.from_vertices(option[1].vertices[:, axes]).volume)
