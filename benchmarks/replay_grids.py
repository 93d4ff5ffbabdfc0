"""SimBench's LV, MV and HV grids, and what each kind of offer adds to one."""

import copy
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
from simbench.networks import extract_simbench_grids_from_csv as extraction

import flexagg
from flexagg import Rule
from flexagg.grid.examples import simbench_feeder

GRIDS = (
    *(f"LV-{name}" for name in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")),
    *(f"MV-{name}" for name in ("rural", "semiurb", "urban", "comm")),
    *(f"HV-{name}" for name in ("urban", "mixed")),
)
SCENARIOS = (0, 1, 2)
HOURS = {"10:00": (1.0, 0.8), "11:00": (0.6, 1.0), "12:00": (1.5, 0.5)}  # factors of the loads and of the plants


def loaded(scenario, names):
    """Each with every sgen flexible, 30 % of its load, and voltages within 5 %. SimBench's files are read once."""
    read = cache(extraction.read_csv_data)

    def table(*arguments, tablename, **options):
        found = read(*arguments, tablename=tablename, **options)
        return (found.head(4) if tablename.endswith("Profile") else found).copy()

    with mock.patch.object(extraction, "read_csv_data", table):
        return {name: simbench_feeder(f"1-{name}--{scenario}-sw") for name in names}


def at_one_substation(net):
    new = copy.deepcopy(net)
    new.ext_grid = new.ext_grid.iloc[:1]
    return new


def without_q(net):
    new = copy.deepcopy(net)
    new.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    return new


def with_free_taps(net, relay=False):
    """A relay's band is 1.4 steps wide."""
    new, half = copy.deepcopy(net), 0.007 * net.trafo.tap_step_percent
    band = {"vm_lower_pu": 1.01 - half, "vm_upper_pu": 1.01 + half} if relay else {}
    new.trafo = new.trafo.assign(controllable=True, tap_changer_type="Ratio", **band)
    return new


def with_zip_and_curves(net):
    """Plants take turns to have the P-Q area of a connection rule, or a rating and a power factor."""
    plants = net.sgen.index.tolist()
    rules = [Rule("sgen", index=plants[::2], pq_area="4110")]
    rules += [Rule("sgen", index=plants[1::2], s_per_sn=1.0, min_cos_phi=0.95)] if plants[1:] else []
    new = flexagg.add_flexibility(net, rules)
    shares = {"const_z_p_percent": 30.0, "const_i_p_percent": 20.0, "const_z_q_percent": 50.0}
    new.load = new.load.assign(**shares, const_i_q_percent=10.0)
    return new


def with_errors(net):
    """10 % on each load, or less where the plants are too small to make up for that."""
    new, demand = copy.deepcopy(net), net.load.p_mw.abs() * net.load.scaling
    share = min(0.1, 0.2 * net.sgen.max_p_mw.sum() / demand.sum())
    new.load["error_percent"], new.load["error_mvar"], new.sgen["error_percent"] = 100 * share, share / 5 * demand, 5.0
    return new


def turned_out(net, draw):
    """With every error at an end of its range. `draw(n)` gives n signs."""
    new = copy.deepcopy(net)
    load, sgen = new.load, new.sgen
    factor = 1 + draw(len(load)) * load.error_percent / 100
    load["p_mw"] *= factor
    load["q_mvar"] = load.q_mvar * factor + draw(len(load)) * load.error_mvar / load.scaling
    sgen["max_p_mw"] *= 1 - (draw(len(sgen)) > 0) * sgen.error_percent / 100
    return new


def with_storage(net):
    """SimBench's own storage, half full and free to charge and discharge at its rating."""
    new, rating = copy.deepcopy(net), net.storage.sn_mva
    limits = {"min_p_mw": -rating, "max_p_mw": rating, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "soc_percent": 50.0}
    new.storage = new.storage.assign(**limits, controllable=True, charge_efficiency=0.95, discharge_efficiency=0.92)
    return new


def profiles():
    load, plants = np.transpose(list(HOURS.values()))
    return pd.DataFrame({"time": list(HOURS), "load.*.scaling.factor": load, "sgen.*.max_p_mw.factor": plants})


def in_step(net, time):
    new, (load, plants) = copy.deepcopy(net), HOURS[time]
    new.load["scaling"] *= load
    new.sgen["max_p_mw"] *= plants
    return new
