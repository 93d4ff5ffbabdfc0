"""Compare sets of points, in any order."""

from scipy.spatial.distance import cdist


def assert_same_points(found, expected, tol=1e-7):
    assert len(found) == len(expected)
    assert cdist(found, expected).min(axis=0).max() < tol
