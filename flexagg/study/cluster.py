"""The same batch on Dask distributed. Everything travels through Dask, so no file system is shared."""

import contextlib
import pickle
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

from flexagg.errors import FlexaggError, InputError
from flexagg.study.runner import Outcome, Pool, Runner

try:
    from distributed import Client, KilledWorker, WorkerPlugin, get_worker
except ImportError:
    raise InputError("A scheduler needs Dask distributed: pip install distributed") from None

_RECOUNT_SECONDS = 5


class _Installer(WorkerPlugin):
    """Dask hands this, with the grid inside, once to each worker: also to those that join later."""

    def __init__(self, function: bytes, timeout: float | None) -> None:
        self.arguments = function, timeout

    def setup(self, worker: Any) -> None:
        self.runner = Runner(*self.arguments)

    def teardown(self, worker: Any) -> None:
        self.runner.close()


def run_scenario(plugin: str, scenario: bytes) -> Outcome:
    return get_worker().plugins[plugin].runner.run(scenario)


@contextlib.contextmanager
def dask_pool(function: Callable[[Any], Outcome], scheduler: Any, timeout: float | None) -> Iterator[Pool]:
    """`scheduler` is an address or a cluster, or a client, which stays open."""
    name = f"flexagg-{secrets.token_hex(8)}"
    with _connected(scheduler) as client:
        try:
            client.register_plugin(_Installer(pickle.dumps(function), timeout), name=name)
        except ImportError as error:
            raise InputError(f"The cluster needs the same flexagg on its scheduler and workers: {error}.") from None
        executor = client.get_executor(pure=False)
        try:
            yield Pool(lambda scenario: executor.submit(run_scenario, name, scenario), _Threads(client), _result)
        except Exception:
            if client.status != "running":
                raise FlexaggError("The Dask scheduler was lost. Run the same command again to resume.") from None
            raise
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError):
                    executor.shutdown(wait=False)
                    client.unregister_worker_plugin(name)


def _connected(scheduler: Any) -> contextlib.AbstractContextManager[Any]:
    if isinstance(scheduler, Client):
        return contextlib.nullcontext(scheduler)
    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None


class _Threads:
    """The cluster's size, asked for now and then. An empty cluster is given work, so that an adaptive one grows."""

    def __init__(self, client: Any) -> None:
        self.client, self.count, self.asked = client, 0, 0.0

    def __call__(self) -> int:
        if not self.count or time.monotonic() - self.asked > _RECOUNT_SECONDS:
            self.count, self.asked = sum(self.client.nthreads().values()), time.monotonic()
        return max(self.count, 1)


def _result(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except KilledWorker:
        return Outcome("crashed", "Several Dask workers died while they held it.")
    except CancelledError:
        raise FlexaggError("The Dask cluster dropped the batch. Run the same command again to resume.") from None
    except Exception as error:  # whatever went wrong on that one machine
        return Outcome("error", f"On the cluster: {type(error).__name__}: {error}")
