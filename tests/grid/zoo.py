"""A random net with every kind of element, gaps in its indices, open switches and dead parts."""

import numpy as np
import pandapower as pp
import pandas as pd

from tests.support.grids import add_device, add_line, add_transformer, empty_net


def zoo(seed):
    rng, net = np.random.default_rng(seed), empty_net()
    net.sn_mva, net.f_hz = float(rng.choice([0.5, 1, 100])), float(rng.choice([50, 60]))
    labels = iter(rng.permutation(200).tolist())

    def buses(count, kv):
        return [pp.create_bus(net, kv, index=next(labels)) for _ in range(count)]

    def some(low, high):
        return float(rng.uniform(low, high))

    hv, mv, third, lv = buses(4, 110.0), buses(10, 20.0), buses(2, 20.0), buses(1, 10.0)
    pp.create_ext_grid(net, hv[0], some(0.99, 1.03), some(-20, 20), index=4)
    for start, end in ((0, 1), (1, 2), (0, 2)):
        add_line(net, hv[start], hv[end], some(0.5, 1.5), index=next(labels), g_us_per_km=some(0, 1))
    pp.create_impedance(net, hv[2], hv[3], 0.01, 0.05, 60, rtf_pu=0.012, xtf_pu=0.04, gf_pu=1e-3, bt_pu=2e-3)
    for index in (9, 2):
        tap = {"tap_side": str(rng.choice(["hv", "lv"])), "tap_neutral": 0, "tap_pos": int(rng.integers(-2, 3))}
        tap |= {"tap_step_percent": 1.0, "tap_changer_type": "Ratio", "tap_step_degree": some(0, 10)}
        ratings = {"vn_hv_kv": 115.0, "vn_lv_kv": 21.0, "parallel": int(rng.integers(1, 3)), "df": 0.9}
        pp.create_transformer_from_parameters(
            net, hv[1], mv[0], 16, vkr_percent=0.4, vk_percent=12, pfe_kw=15, i0_percent=0.2, shift_degree=150,
            index=index, **tap, **ratings,
        )  # fmt: skip
    pp.create_switch(net, rng.choice([hv[1], mv[0]]), 9, "t", closed=bool(rng.integers(2)))
    pp.create_transformer3w_from_parameters(
        net, hv[3], third[0], lv[0], 112, 20.5, 10, 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1,
        shift_mv_degree=30, shift_lv_degree=150, tap_side="hv", tap_neutral=0, tap_pos=1, tap_step_percent=1.2,
        tap_changer_type="Ratio", index=6,
    )  # fmt: skip
    pp.create_switch(net, third[0], third[1], "b", z_ohm=0.05)
    for k in range(1, 7):
        add_line(
            net, mv[rng.integers(k)], mv[k], some(0.3, 1), index=next(labels), parallel=int(rng.integers(1, 3)), df=0.8
        )
    pp.create_switch(net, mv[6], add_line(net, mv[1], mv[6], index=next(labels)), "l", closed=False)
    pp.create_switch(net, third[1], add_line(net, mv[2], third[1], index=next(labels)), "l", closed=False)
    pp.create_switch(net, mv[3], mv[7], "b")
    add_line(net, mv[4], mv[8], index=next(labels))
    net.bus.loc[mv[8], "in_service"] = False
    add_line(net, mv[5], mv[9], index=next(labels), in_service=False)
    add_transformer(net, hv[2], mv[4], in_service=False)

    for bus in (*mv[2:], third[1], lv[0], hv[0]):
        pp.create_load(net, bus, some(0, 1), some(-0.2, 0.4), scaling=some(0.5, 1), in_service=rng.random() < 0.9)
    pp.create_load(net, mv[1], 0.8, 0.3, const_z_p_percent=some(0, 100), const_z_q_percent=some(0, 100))
    pp.create_sgen(net, mv[7], some(0, 2), 0.2, scaling=0.7, index=31)
    pp.create_storage(net, mv[2], some(-1, 1), 2.0, 0.1, scaling=0.5)
    pp.create_motor(net, mv[3], 0.4, 0.85, efficiency_percent=93, loading_percent=80, scaling=0.9)
    pp.create_asymmetric_load(net, mv[4], 0.1, 0.2, 0.05, 0.02, 0.01, 0.0, scaling=0.8)
    pp.create_asymmetric_sgen(net, mv[5], 0.1, 0.0, 0.3, 0.0, 0.05, 0.0)
    pp.create_shunt(net, mv[5], -0.3, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_shunt(net, mv[6], 0.2)
    net.shunt.loc[1, "vn_kv"] = np.nan
    pp.create_ward(net, mv[6], 0.2, 0.1, 0.15, -0.05)
    pp.create_xward(net, hv[2], 2.0, 1.0, 0.5, 0.2, 5.0, 60.0, 1.01)
    pp.create_gen(net, hv[2], 8.0, 1.01, scaling=0.5, controllable=False)
    for kind, bus in (("sgen", mv[4]), ("load", mv[5]), ("storage", lv[0]), ("gen", mv[6]), ("sgen", third[1])):
        add_device(net, rng, kind, bus, some(0.5, 2))
    pp.create_poly_cost(net, 31, "sgen", 3.0, cp0_eur=5.0, cq1_eur_per_mvar=1.0, cp2_eur_per_mw2=-0.5)
    pp.create_poly_cost(net, 4, "ext_grid", 30.0, cq2_eur_per_mvar2=0.02, cq0_eur=1.0)
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = pd.Series(rng.uniform(90, 120, len(net[table])), net[table].index)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    return net
