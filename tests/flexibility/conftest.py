import copy
from functools import cache

import pytest

import flexagg


@cache
def _example(name):
    return flexagg.load_grid(f"example:{name}")


@pytest.fixture(scope="session")
def example():
    """A fresh copy of an example grid, by its name."""
    return lambda name: copy.deepcopy(_example(name))
