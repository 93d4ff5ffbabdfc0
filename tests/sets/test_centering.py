import numpy as np
import pytest

from flexagg.errors import InputError
from flexagg.sets import Ellipsoid, Polytope, largest_ball, largest_box, largest_ellipsoid

SHAPES = [largest_ellipsoid, largest_box, largest_ball]


@pytest.mark.parametrize(("a", "b"), [(4, 3), (400, 0.003)])
def test_known_shapes_in_a_right_triangle(a, b):
    triangle = Polytope.from_vertices([[0, 1], [a, 1], [0, 1 + b]])
    steiner = largest_ellipsoid(triangle)
    assert steiner.volume == pytest.approx(np.pi / np.sqrt(27) * a * b / 2, rel=1e-6)
    assert steiner.centre == pytest.approx([a / 3, 1 + b / 3], rel=1e-4)
    assert largest_box(triangle).volume == pytest.approx(a * b / 4, rel=1e-6)
    assert largest_ball(triangle).volume == pytest.approx(np.pi * ((a + b - np.hypot(a, b)) / 2) ** 2, rel=1e-6)
    assert largest_ball(triangle, scales=[a / 4, b / 3]).volume == pytest.approx(np.pi * a * b / 12, rel=1e-6)


@pytest.mark.parametrize("largest", SHAPES)
@pytest.mark.parametrize("seed", range(10))
def test_shapes_touch_but_never_cross_a_facet(largest, seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 5
    polytope = Polytope.from_vertices(rng.normal(size=(14, n)) @ rng.normal(size=(n, n)) * 10 ** rng.uniform(-2, 2, n))
    shape = largest(polytope)
    slack = polytope.b - [shape.support(row) for row in polytope.A]
    assert 0 <= slack.min() < 1e-9
    assert 0 < shape.volume <= polytope.volume


@pytest.mark.parametrize("largest", SHAPES)
def test_flat_empty_and_unbounded_polytopes(largest):
    flat = largest(Polytope.box([0, 0, 1], [2, 2, 1]))
    assert [flat.support(axis) for axis in np.eye(3)] == pytest.approx([2, 2, 1], abs=1e-4)
    slanted = Polytope.from_vertices([[0, 0], [1, 2]])
    assert slanted.contains(largest(slanted).sample(5, 0)).all()
    assert largest(Polytope.box([1, 2], [1, 2])).contains([1, 2])
    for bad, word in ((Polytope.empty(2), "empty"), (Polytope([[1, 0]], [1]), "unbounded")):
        with pytest.raises(InputError, match=word):
            largest(bad)


def test_ellipsoid_operations():
    rng = np.random.default_rng(0)
    ellipsoid = Ellipsoid([1, 2, 3], rng.normal(size=(3, 3)))
    points = ellipsoid.sample(4000, rng)
    assert ellipsoid.contains(points).all()
    assert Ellipsoid(ellipsoid.centre, ellipsoid.shape / 2).contains(points).mean() == pytest.approx(1 / 8, abs=0.02)
    x, weights = np.array([9.0, -4, 0]), np.array([1, 10, 0.1])
    y = ellipsoid.nearest(x, weights=weights)
    assert ellipsoid.support(weights**2 * (x - y)) == pytest.approx(weights**2 * (x - y) @ y)
    assert ellipsoid.contains(y)
    assert ellipsoid.nearest(points[0]) == pytest.approx(points[0])
    cut = ellipsoid.slice(2, 3.4)
    assert np.array_equal(cut.contains(points[:, :2]), ellipsoid.contains(np.c_[points[:, :2], np.full(4000, 3.4)]))
    assert ellipsoid.slice(2, 30).is_empty


def test_flat_ellipsoid():
    stick = Ellipsoid([0, 0], [[1], [1]])
    assert stick.contains([[0.5, 0.5], [0.5, 0.4], [2, 2]]).tolist() == [True, False, False]
    assert (stick.volume, *stick.nearest([1, 0])) == pytest.approx((0, 0.5, 0.5))
