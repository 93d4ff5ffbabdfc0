"""Keep BLAS on one thread.

Small matrices and Ipopt's sparse factorisations gain nothing from more, threads would compete with worker processes,
and the last bits of a result would depend on the number of cores.
"""

from contextlib import AbstractContextManager
from functools import cache

import threadpoolctl

WORKER_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_LIBRARY = "libcasadi-tp-openblas"


class _CasadiBlas(threadpoolctl.OpenBLASController):
    filename_prefixes = (_LIBRARY,)


@cache
def pin_casadi_blas() -> None:
    """CasADi's BLAS has a name of its own, and is loaded with the first solver. Call this after that."""
    threadpoolctl.register(_CasadiBlas)
    threadpoolctl.ThreadpoolController().select(prefix=_LIBRARY).limit(limits=1)


@cache
def _loaded() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  (threadpoolctl can only limit a BLAS that is loaded)

    return threadpoolctl.ThreadpoolController()  # looking through the loaded libraries takes milliseconds


def one_thread() -> AbstractContextManager[object]:
    """Limit NumPy's and SciPy's BLAS within a `with` block."""
    return _loaded().limit(limits=1, user_api="blas")
