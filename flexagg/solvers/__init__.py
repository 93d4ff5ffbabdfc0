"""Solve a model many times in process, and read the solver's verdict."""
