"""A large convex polytope inside a closed surface that need not be convex.

Each face of the surface is the convex hull of a few discs, and must lie wholly beyond one of the polytope's planes.
Planes are kept in polar form, a·x ≤ 1, about a centre. Two steps alternate: give each face to the plane that it
disturbs least, then tilt and shift all planes by one linear programme.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.spatial import ConvexHull

from flexagg.arrays import Bools, Floats, Ints
from flexagg.sets.polytope import Polytope
from flexagg.solvers.lp import solve_lp

CLEARANCE = 1e-8  # between the polytope and the surface, so that another machine's rounding finds them apart too
_TRUST = 0.15  # how far a plane may move in one round, as a share of its polar vector


@dataclass(frozen=True)
class Surface:
    """`faces` are rows of indices into `points`. The first d of a row are the face's corners."""

    points: Floats
    radii: Floats  # each point is the centre of a disc,
    round_axes: Bools  # which extends along these axes
    faces: Ints

    @property
    def corners(self) -> Ints:
        return self.faces[:, : self.points.shape[1]]

    def nearest(self, normals: Floats) -> Floats:
        """For each face and each normal n, the least n·x on the face."""
        reach = np.linalg.norm(normals[:, self.round_axes], axis=1)
        values = self.points @ normals.T - self.radii[:, None] * reach
        return values[self.faces].min(axis=1)


def whitening(points: Floats) -> tuple[Floats, Floats]:
    """A centre c and a matrix W for which the hull of (points - c)·W is about as wide as the unit ball."""
    low, high = points.min(axis=0), points.max(axis=0)
    if not (high > low).all():
        raise np.linalg.LinAlgError("the points have no extent")
    unit = (points - low) / (high - low)
    dimension = points.shape[1]
    facets = unit[ConvexHull(unit).simplices]
    cones = np.concatenate([facets, np.broadcast_to(unit.mean(axis=0), (len(facets), 1, dimension))], axis=1)
    mass = np.abs(np.linalg.det(facets - unit.mean(axis=0)))
    mass /= mass.sum()
    centre = mass @ cones.mean(axis=1)
    cones = cones - centre
    sums = cones.sum(axis=1)
    moments = (np.einsum("f,fka,fkb->ab", mass, cones, cones) + (mass * sums.T) @ sums) / (dimension + 1)
    return low + centre * (high - low), np.linalg.inv(np.linalg.cholesky(moments)).T / (high - low)[:, None]


def polar_planes(faces: Floats) -> tuple[Floats, Floats]:
    """For simplices (n, d, d): the a with a·x = 1 at all corners, and the size of the cone from the origin."""
    sizes = np.abs(np.linalg.det(faces))
    sound = sizes > 1e-9 * sizes.mean()
    planes = np.zeros(faces.shape[:2])
    planes[sound] = np.linalg.solve(faces[sound], np.ones((sound.sum(), faces.shape[1], 1)))[..., 0]
    return planes, sizes * sound


def largest_inside(
    surface: Surface, importance: Floats, keep: Floats, max_planes: int, tolerance: float
) -> tuple[Floats, Floats] | None:
    """Rows A·x ≤ b that shut out every face; None if `max_planes` are too few.

    The volume near a face counts by its `importance`. The points `keep` count as much as the whole volume. Planes that
    gain less than about `tolerance` are not added.
    """
    corners = surface.points[np.unique(surface.corners)]
    centre, transform = whitening(corners)
    fit = _Fit(surface, centre, transform, importance, keep)
    hull = ConvexHull((corners - centre) @ transform)
    planes = fit.select(np.vstack([hull.equations[:, :-1], fit.own_planes]), hull.points, max_planes, tolerance)
    if planes is None:
        return None
    for _ in range(2):
        planes = fit.improve(planes)
    normals = planes @ transform.T
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    # The offsets are set last and in the caller's coordinates, so that rounding above cannot matter.
    nearest, owner = surface.nearest(normals), fit.owners(planes)
    used = np.unique(owner)
    return normals[used], np.array([nearest[owner == plane, plane].min() for plane in used]) - CLEARANCE


def fewer_facets(corners: Floats, max_facets: int) -> Polytope:
    """The hull of some of a polytope's corners, chosen one by one to add the most volume."""
    centre, transform = whitening(corners)
    points = (corners - centre) @ transform
    dimension = points.shape[1]
    chosen = [int(np.linalg.norm(points, axis=1).argmax())]
    chosen += qr((points - points[chosen[0]]).T, pivoting=True)[2][:dimension].tolist()
    # A polygon has as many sides as corners. With triangles for facets, each corner adds two.
    while len(chosen) < min(len(points), max_facets if dimension == 2 else max_facets // 2 + 2):
        hull = ConvexHull(points[chosen])
        sizes = np.abs(np.linalg.det(hull.points[hull.simplices] - (hull.points.mean(axis=0))))
        heights = -(hull.equations[:, :-1] @ hull.points.mean(axis=0) + hull.equations[:, -1])
        beyond = np.maximum(points @ hull.equations[:, :-1].T + hull.equations[:, -1], 0.0)
        chosen.append(int((beyond @ (sizes / heights)).argmax()))
    return Polytope.from_vertices(corners[chosen])


class _Fit:
    def __init__(self, surface: Surface, centre: Floats, transform: Floats, importance: Floats, keep: Floats) -> None:
        self.surface, self.centre, self.transform = surface, centre, transform
        self.points = (surface.points - centre) @ transform
        planes, sizes = polar_planes(self.points[surface.corners])
        self.own_planes = planes[sizes > 0]
        self.face_weights = (sizes / sizes.sum() + 0.05 / len(sizes)) * importance
        corners, position = np.unique(surface.corners, return_inverse=True)
        spread = np.bincount(position.ravel(), np.repeat(self.face_weights, surface.corners.shape[1]))
        self.targets = np.vstack([self.points[corners], self.points[surface.corners].mean(axis=1)])
        self.weights = np.concatenate([0.4 * spread / surface.corners.shape[1], 0.6 * self.face_weights])
        for point in (keep - centre) @ transform:
            self.weights[np.linalg.norm(self.points[corners] - point, axis=1).argmin()] += 1 / len(keep)

    def nearest(self, planes: Floats) -> Floats:
        normals = planes @ self.transform.T
        return self.surface.nearest(normals) - normals @ self.centre

    def owners(self, planes: Floats) -> Ints:
        return self.nearest(planes).argmax(axis=1)

    def tightened(self, planes: Floats, owner: Ints) -> Floats:
        """Each plane moved until it touches the nearest of its faces. Planes without faces are dropped."""
        reach = np.full(len(planes), np.inf)
        np.minimum.at(reach, owner, self.nearest(planes)[np.arange(len(owner)), owner])
        return planes[np.isfinite(reach)] / reach[np.isfinite(reach), None]

    def select(self, normals: Floats, hull: Floats, max_planes: int, tolerance: float) -> Floats | None:
        """Greedily, the normals under which the faces lie least deep."""
        normals = normals / (hull @ normals.T).max(axis=0)[:, None]
        reach = self.nearest(normals)
        loss = np.where(reach > 0.02, np.minimum(1 - reach, 1.0) * self.face_weights[:, None], 10.0).astype(np.float32)
        best, chosen = np.full(len(loss), 20.0, dtype=np.float32), []
        while len(chosen) < max_planes:
            totals = np.minimum(loss, best[:, None]).sum(axis=0, dtype=float)
            if best.sum(dtype=float) - totals.min() < tolerance * 2e-3:
                break
            chosen.append(int(totals.argmin()))
            best = np.minimum(best, loss[:, chosen[-1]])
        if best.max() >= 10.0:
            return None
        return self.tightened(normals[chosen], reach[:, chosen].argmax(axis=1))

    def loss(self, planes: Floats) -> float:
        return float(self.weights @ np.maximum((self.targets @ planes.T).max(axis=1) - 1, 0.0))

    def improve(self, planes: Floats) -> Floats:
        """Minimise the weighted depth by which the targets are cut off, with each face kept beyond its plane."""
        surface, (count, dimension) = self.surface, planes.shape
        owner = self.owners(planes)
        plane, point = np.divmod(np.unique(owner[:, None] * len(self.points) + surface.faces), len(self.points))
        outward = (planes @ self.transform.T) * surface.round_axes
        outward /= np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)
        blocking = self.points[point] - surface.radii[point, None] * (outward @ self.transform)[plane]

        gauge = self.targets @ planes.T
        target, cutter = np.nonzero(gauge > np.maximum(gauge.max(axis=1, keepdims=True), 1.0) - 0.015)
        width = count * dimension + len(self.targets)

        def rows(which: Ints, values: Floats) -> sp.csr_array:
            columns = (which[:, None] * dimension + np.arange(dimension)).ravel()
            return sp.csr_array((values.ravel(), columns, np.arange(len(which) + 1) * dimension), (len(which), width))

        depths = sp.csr_array(
            (np.ones(len(target)), count * dimension + target, np.arange(len(target) + 1)), (len(target), width)
        )
        room = _TRUST * np.linalg.norm(planes, axis=1, keepdims=True)
        lower = np.concatenate([(planes - room).ravel(), np.zeros(len(self.targets))])
        upper = np.concatenate([(planes + room).ravel(), np.full(len(self.targets), np.inf)])
        # A slight wish to keep each plane's own faces near stops idle planes from swinging.
        own = np.zeros_like(planes)
        np.add.at(own, plane, blocking)
        result = solve_lp(
            np.concatenate([own.ravel() / len(plane) * 0.05, self.weights]) * len(self.targets),
            sp.vstack([-rows(plane, blocking), rows(cutter, self.targets[target]) - depths]),
            np.concatenate([-np.ones(len(plane)), np.ones(len(target))]),
            bounds=np.column_stack([lower, upper]),
        )
        if not result.ok:
            return planes
        moved = result.x[: count * dimension].reshape(count, dimension)
        trials = [planes + step * (moved - planes) for step in (1.0, 0.5, 0.0)]
        return min((self.tightened(trial, self.owners(trial)) for trial in trials), key=self.loss)
