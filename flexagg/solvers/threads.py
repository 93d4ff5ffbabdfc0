"""Keep the OpenBLAS inside CasADi's wheel on one thread.

Ipopt's sparse factorisations gain nothing from more, and the last bits of a solution would depend on the number
of cores. The library has a name of its own, and is only loaded with the first solver.
"""

from functools import cache

import threadpoolctl

_LIBRARY = "libcasadi-tp-openblas"


class _CasadiBlas(threadpoolctl.OpenBLASController):
    filename_prefixes = (_LIBRARY,)


@cache
def pin_casadi_blas() -> None:
    """Call this once Ipopt is loaded."""
    threadpoolctl.register(_CasadiBlas)
    threadpoolctl.ThreadpoolController().select(prefix=_LIBRARY).limit(limits=1)
