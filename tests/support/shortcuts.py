"""Spare the tests what pandapower, SimBench and worker processes would do again and again with the same result."""

import copy
import pickle
from functools import cache
from importlib.util import find_spec

from pandapower import io_utils, pandapowerNet


def copy_empty_tables(patch):
    """Every net that is created or read begins with some sixty empty tables, which are slow to give their types."""
    create, made = pandapowerNet.create_dataframes, {}

    def copied(data):
        for key, columns in data.items():
            if isinstance(columns, dict):
                if (kind := repr(columns)) not in made:
                    made[kind] = create({key: columns})[key]
                data[key] = made[kind].copy()
        return data

    patch.setattr(pandapowerNet, "create_dataframes", staticmethod(copied))


def decode_empty_tables_once(patch):
    """Most tables in a net's JSON are empty, and each takes as long as a small one."""
    decode, decoded = io_utils.pp_hook, {}

    def hook(entry, *arguments, **options):
        is_table = isinstance(entry, dict) and entry.get("_class") == "DataFrame"
        if not (is_table and str(entry.get("_object")).replace(" ", "").endswith('"data":[]}')):
            return decode(entry, *arguments, **options)
        if (kind := repr((entry, arguments, options))) not in decoded:
            decoded[kind] = decode(entry, *arguments, **options)
        return copy.deepcopy(decoded[kind])

    patch.setattr(io_utils, "pp_hook", hook)


def read_simbench_once(patch):
    if find_spec("simbench"):
        import simbench

        built = cache(simbench.get_simbench_net)
        patch.setattr(simbench, "get_simbench_net", lambda code: copy.deepcopy(built(code)))


class InProcess:
    """Stands in for a `Worker`. All that it takes and gives is pickled, as it is for a real one."""

    alive = True

    def start(self, function):
        self._function = pickle.loads(function)

    def ask(self, message, timeout=None):
        return pickle.loads(pickle.dumps(self._function(pickle.loads(message))))

    def close(self):
        self.alive = False
