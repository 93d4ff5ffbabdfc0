import numpy as np
import pytest
import shapely
from shapely import affinity

from flexagg.adp.boundary import BoundaryPoint, trace_outline

X = np.linspace(-1, 1, 401)
DISC = shapely.Point(0, 0).buffer(1, quad_segs=200)


def banana(thickness, shift=0.3):
    lower = np.c_[X, (X - shift) ** 2]
    return shapely.Polygon([*lower, *(lower + np.array([0, thickness]))[::-1]])


SHAPES = {
    "box": shapely.box(-1, -1, 1, 1),
    "disc": DISC,
    "triangle": shapely.Polygon([(0, 0), (1, 0.2), (0.3, 1)]),
    "cut disc": DISC & shapely.Polygon([(-2, -1), (2, -0.3), (0.2, 2)]),
    "dented": shapely.box(-1, -1, 1, 1) - affinity.translate(affinity.scale(DISC, 3, 3), 3.7, 0.4),
    "crescent": DISC - affinity.translate(affinity.scale(DISC, 2, 2), 1.6, 1.6),
    "banana": banana(0.2),
    "thin banana": banana(1e-4),
    "thin bowl": banana(1e-3, shift=0),
}


def oracle(shape, calls=None, fails=()):
    calls = [] if calls is None else calls

    def extreme(direction, fixed):
        calls.append(fixed)
        part = shape
        for axis in fixed.keys() & {0, 1}:
            ends = np.array([[-1e4, -1e4], [1e4, 1e4]])
            ends[:, axis] = fixed[axis]
            part = part & shapely.LineString(ends)
        points = shapely.get_coordinates(part)
        if len(points) == 0 or len(calls) in fails:
            return None
        return BoundaryPoint(points[np.argmax(points @ direction[:2])], tag=len(direction))

    return extreme


def coordinates(outline):
    return np.array([found.point for found in outline])


@pytest.mark.parametrize("grid_points", [0, 3, 19])
@pytest.mark.parametrize("name", SHAPES)
def test_outline_is_simple_and_within_tolerance(name, grid_points):
    shape = affinity.scale(SHAPES[name], 200, 0.05, origin=(0, 0))
    extents = np.ptp(shapely.get_coordinates(shape), axis=0)
    outline = shapely.LinearRing(coordinates(trace_outline(oracle(shape), grid_points=grid_points)) / extents)
    assert outline.is_simple
    assert outline.is_ccw
    truth = shapely.points(shapely.get_coordinates(shape) / extents)
    assert shapely.distance(truth, outline).max() <= 0.005


def test_solves_are_few():
    plain, box, disc = [], [], []
    trace_outline(oracle(DISC, plain), tolerance=None, grid_points=19)
    trace_outline(oracle(SHAPES["box"], box))
    trace_outline(oracle(DISC, disc))
    assert (len(plain), len(box)) == (8 + 4 * 19, 8 + 4 * 3)
    assert len(disc) <= 60


@pytest.mark.parametrize("failing", range(1, 30, 2))
def test_one_failed_solve_does_little_harm(failing):
    outline = trace_outline(oracle(SHAPES["crescent"], fails={failing}))
    assert shapely.Polygon(coordinates(outline)).symmetric_difference(SHAPES["crescent"]).area < 0.03


@pytest.mark.parametrize("points", [[(1, 2)], [(0, 2), (1, 2)], [(1, 0), (1, 2)], [(0, 5), (1, 2)]])
def test_points_and_segments(points):
    shape = shapely.LineString(points) if len(points) > 1 else shapely.Point(points)
    assert sorted(map(tuple, coordinates(trace_outline(oracle(shape))))) == points


def test_a_curve_is_followed_there_and_back():
    curve = shapely.LineString(np.c_[X, (X - 0.3) ** 2])
    outline = shapely.LinearRing(coordinates(trace_outline(oracle(curve))))
    assert outline.length == pytest.approx(2 * curve.length, rel=0.01)
    assert shapely.Polygon(outline).area < 0.005 * curve.length


def test_no_solution_and_fixed_axes():
    assert trace_outline(lambda *_: None) == []
    calls = []
    assert {found.tag for found in trace_outline(oracle(DISC, calls), fixed={2: 1.02})} == {3}
    assert all(fixed[2] == 1.02 for fixed in calls)
