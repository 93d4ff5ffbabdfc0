"""Flexibility for grids that declare none: rules and device tables fill in pandapower's OPF columns."""
