"""How much of the true region is certified: python benchmarks/tightness.py"""

from common import VM_RANGE, heading, row  # isort: skip

import flexagg
from flexagg.grid import examples

GRIDS = {
    "feeder33": examples.feeder33,
    "cigre_mv": examples.cigre_mv,
    "mv_rural": examples.mv_rural,
    "SimBench LV, semi-urban 4": lambda: examples.simbench_feeder("1-LV-semiurb4--2-sw"),
    "SimBench MV, urban, rings closed": lambda: closed(examples.simbench_feeder("1-MV-urban--0-sw")),
    "SimBench 110 kV, urban, meshed": lambda: examples.simbench_feeder("1-HV-urban--0-sw"),
}


def closed(net):
    net.switch["closed"] = True
    return net


def main():
    columns = ("Area (MW·Mvar)", "Share", "Facets", "Volume (MW·Mvar·p.u.)", "Share", "Facets")
    heading("At 1.0 p.u., and over {} to {} p.u.".format(*VM_RANGE), "Grid", *columns)
    for name, build in GRIDS.items():
        net, cells = build(), []
        for flex in (flexagg.aggregate(net, 1.0), flexagg.aggregate(net, VM_RANGE)):
            cells += [f"{flex.offer.size:.4g}", f"{100 * flex.certified_share:.1f} %", flex.offer.facets]
        row(name, *cells)


if __name__ == "__main__":
    main()
