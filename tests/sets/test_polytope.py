import itertools
import pickle

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from flexagg.errors import InputError
from flexagg.sets.polygon import polygon_corners
from flexagg.sets.polytope import Polytope
from tests.support.points import assert_same_points


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("seed", range(5))
def test_vertices_and_volume_with_badly_scaled_axes(n, seed):
    rng = np.random.default_rng(seed)
    points, scales, shift = rng.normal(size=(25, n)), 10.0 ** rng.uniform(-4, 3, n), rng.normal(size=n)
    reference = ConvexHull(points)
    hull = Polytope.from_vertices(points * scales + shift)
    again = Polytope(np.vstack([hull.A, 3 * hull.A, hull.A]), np.concatenate([hull.b, 3 * hull.b, hull.b + 1]))
    assert_same_points((again.vertices - shift) / scales, points[reference.vertices], 1e-6)
    assert again.volume == pytest.approx(reference.volume * scales.prod(), rel=1e-7)
    assert len(again.minimal().b) == len(reference.simplices)


@pytest.mark.parametrize("seed", range(5))
def test_a_polygon_s_corners_come_straight_from_its_sides(seed):
    points = np.random.default_rng(seed).normal(size=(25, 2)) * [30, 2] + [100, -5]
    hull, reference = Polytope.from_vertices(points), ConvexHull(points)
    A, b = np.vstack([2 * hull.A, hull.A]), np.concatenate([2 * hull.b, hull.b + 1])
    assert Polytope(A, b).volume == pytest.approx(reference.volume, rel=1e-12)
    corners = polygon_corners(np.insert(A, 1, 4.0, axis=1), b + 6, np.array([[0, 2.0, 0]]), np.array([3.0]))
    assert_same_points(corners, np.insert(points[reference.vertices], 1, 1.5, axis=1), 1e-9)


@pytest.mark.parametrize(
    ("A", "b", "empty", "bounded", "volume"),
    [
        ([[1, 0], [0, 1], [-1, 0]], [1, 1, 1], False, False, np.inf),
        ([[1, 0], [0, 1], [-1, 0], [0, -1]], [1, 1, -2, 1], True, True, 0),
        ([[1, 0], [0, 1], [-1, 0], [0, -1]], [1, 1, -1, 1], False, True, 0),
        ([[1, 0], [0, 1], [-1, 0], [0, -1], [0, 0]], [1, 1, 1, 1, -1], True, True, 0),
        ([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]], [1, 1, 1, 1, 1], False, True, 4),
        ([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]], [1, 1, 1, 1, 2], False, True, 4),
    ],
    ids=["unbounded", "empty", "flat", "a false row", "a side twice", "a side that only touches"],
)
def test_an_unclear_polygon_is_left_to_the_general_method(A, b, empty, bounded, volume):
    polytope = Polytope(A, b)
    assert polygon_corners(polytope.A, polytope.b, polytope.E, polytope.f) is None
    assert (polytope.is_empty, polytope.is_bounded, polytope.volume) == (empty, bounded, pytest.approx(volume))


def test_polygon_runs_counter_clockwise():
    x, y = Polytope.box([0, 0.99], [300, 1.01]).vertices.T
    assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(6.0)


def test_octahedron_has_six_corners_though_four_facets_meet_in_each():
    octahedron = Polytope(list(itertools.product([-1, 1], repeat=3)), np.ones(8))
    assert_same_points(octahedron.vertices, np.vstack([np.eye(3), -np.eye(3)]))
    assert octahedron.slice(2, 0.5).volume == pytest.approx(0.5)
    assert_same_points(octahedron.slice(2, 1.0).vertices, [[0, 0]])
    assert octahedron.slice(2, 1.1).is_empty


def test_slice_along_a_facet_keeps_the_facet():
    rng = np.random.default_rng(0)
    bottom, top = rng.normal(size=(2, 9, 2)) * 40
    solid = Polytope.from_vertices(np.vstack([np.c_[bottom, np.full(9, 0.97)], np.c_[top, np.full(9, 1.04)]]))
    assert solid.slice(2, 1.04).volume == pytest.approx(ConvexHull(top).volume)


def test_hidden_equalities_make_a_flat_set():
    segment = Polytope([[1, 1], [-1, -1], [1, 0], [-1, 0], [0, 1]], [1, -1, 1, 0, 7])
    assert_same_points(segment.vertices, [[0, 1], [1, 0]])
    assert segment.volume == 0
    assert (len(segment.minimal().b), len(segment.minimal().f)) == (2, 1)
    assert segment.nearest([1, 1]) == pytest.approx([0.5, 0.5])
    assert segment.contains(segment.sample(20, 0)).all()


def test_a_thin_slanted_strip_is_not_flat():
    strip = Polytope([[1, -1], [-1, 1], [1, 0], [-1, 0]], [1e-6, 0, 1, 0])
    assert strip.volume == pytest.approx(1e-6, rel=1e-6)


def test_point_and_empty_set():
    point = Polytope.from_vertices([[1.0, 2.0], [1.0, 2.0]])
    assert point.sample(2, 0).tolist() == [[1, 2], [1, 2]]
    assert point.nearest([5, 5]) == pytest.approx([1, 2])
    empty = point.intersect(Polytope.box([3, 3], [4, 4]))
    assert (empty.is_empty, empty.volume, empty.vertices.shape, empty.support([1, 0])) == (True, 0, (0, 2), -np.inf)
    assert empty.minimal().is_empty
    with pytest.raises(InputError, match="empty"):
        empty.nearest([0, 0])


def test_unbounded_sets():
    corner = Polytope([[-1, 0], [0, -1], [-1, -1], [-2, -1]], [0, 0, -1, 5])
    assert (corner.is_bounded, corner.volume, corner.support([1, 0])) == (False, np.inf, np.inf)
    assert_same_points(corner.vertices, [[0, 1], [1, 0]])
    assert len(corner.minimal().b) == 3
    assert corner.nearest([-1, 50]) == pytest.approx([0, 50])
    strip = Polytope([[1, 0], [-1, 0], [2, 0]], [1, 1, 9])
    assert (len(strip.vertices), len(strip.minimal().b), strip.support([1, 0])) == (0, 2, 1)
    assert len(Polytope(np.empty((0, 2)), []).minimal().b) == 0


@pytest.mark.parametrize("seed", range(10))
def test_nearest_point_meets_the_optimality_condition(seed):
    rng = np.random.default_rng(seed)
    scales = np.array([100, 10, 0.01])
    polytope = Polytope.from_vertices(rng.normal(size=(20, 3)) * scales)
    x = 5 * rng.normal(size=3) * scales
    y = polytope.nearest(x, weights=1 / scales)
    assert polytope.contains(y)
    assert np.max((polytope.vertices - y) @ ((x - y) / scales**2)) < 1e-8


def test_samples_are_uniform_and_seeded():
    trapezium = Polytope.from_vertices([[0, 0], [3, 0], [1, 1], [0, 1]])
    points = trapezium.sample(4000, np.random.default_rng(1))
    assert np.mean(points[:, 0] < 1) == pytest.approx(0.5, abs=0.03)
    assert np.array_equal(points, trapezium.sample(4000, 1))


def test_a_polytope_is_an_immutable_value():
    box = Polytope.box([0], [2])
    with pytest.raises(ValueError, match="read-only"):
        box.b[0] = 5
    assert box.volume == pytest.approx(2)
    assert pickle.loads(pickle.dumps(box)).vertices.ravel() == pytest.approx([0, 2])
    with pytest.raises(InputError, match="A and b"):
        Polytope([[1, 0]], [1, 2])
