"""Polytopes, ellipsoids, projection and largest inner shapes."""
