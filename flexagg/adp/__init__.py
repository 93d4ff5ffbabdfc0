"""Feasibility-preserving approximate dynamic programming on a tree. Knows nothing of grids."""
