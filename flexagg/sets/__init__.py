"""Polytopes, ellipsoids, projection and largest inner shapes."""

from flexagg.lazy import lazy_exports

_HOMES = {
    "Polytope": "polytope",
    "Ellipsoid": "ellipsoid",
    "project": "projection",
    "largest_ellipsoid": "centering",
    "largest_box": "centering",
    "largest_ball": "centering",
}

__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
