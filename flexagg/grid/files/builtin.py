"""Grids that installed packages ship, by name."""

import inspect
import warnings
from typing import Any

from flexagg.errors import InputError
from flexagg.grid.columns import Net
from flexagg.wording import suggest


def pandapower_grid(name: str) -> Net:
    from pandapower import networks, pandapowerNet

    builders = {
        key: function
        for key, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks") and key[0] != "_" and _needs_no_arguments(function)
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about pandapower's own stored files
        net = builders[name]() if name in builders else None
    if not isinstance(net, pandapowerNet):
        raise InputError(f"pandapower:{name}: pandapower.networks has no such grid.{suggest(name, builders)}")
    return net


def _needs_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def simbench_grid(code: str) -> Net:
    try:
        import simbench
    except ImportError:
        raise InputError(f"The SimBench grid {code} needs the simbench package: pip install simbench") from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"simbench:{code}: SimBench has no such grid.{suggest(code, codes)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about simbench's use of pandas
        return simbench.get_simbench_net(code)
