import copy
import gc
import os
from functools import cache

import pytest

import flexagg
from flexagg.adp import capacity
from tests.support import shortcuts

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the tests already run in parallel
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk all that has been imported


@pytest.fixture(scope="session", autouse=True)
def quick_libraries():
    with pytest.MonkeyPatch.context() as patch:
        shortcuts.copy_empty_tables(patch)
        shortcuts.decode_empty_tables_once(patch)
        shortcuts.read_simbench_once(patch)
        yield


@pytest.fixture
def workers_in_process(monkeypatch):
    """For a batch whose test is not about its processes, each of which takes seconds to start."""
    monkeypatch.setattr("flexagg.pools.runner.Worker", shortcuts.InProcess)


@cache
def _example(name):
    return flexagg.load_grid(f"example:{name}")


@pytest.fixture(scope="session")
def example():
    """A fresh copy of an example grid, by its name."""
    return lambda name: copy.deepcopy(_example(name))


@pytest.fixture
def machine(monkeypatch):
    """Pretend to have these cores, and memory for so many workers."""

    def pretend(cores, room=100):
        monkeypatch.setattr(capacity, "cores", lambda: cores)
        monkeypatch.setattr(capacity, "free_bytes", lambda: int(room * capacity.WORKER_BYTES))

    return pretend
