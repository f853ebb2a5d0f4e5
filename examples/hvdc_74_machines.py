"""Choose 10 of the 2701 links among 74 machines.

This is the setting of L. Romao, "Scalable and data-driven approaches to convex programming",
chapter 4, whose European model is not public. The IEEE 300-bus case stands in: it has 69 machines,
and synchronous condensers at its five largest loads make up the number.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from pypower.idx_bus import BUS_I, PD
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, VG

import ctrlrobust as cr

case = cr.grid.load_case("case300")
loads = case.bus[~np.isin(case.bus[:, BUS_I], case.gen[:, GEN_BUS])]
condensers = np.zeros((5, case.gen.shape[1]))
condensers[:, GEN_BUS] = loads[np.argsort(loads[:, PD])[-5:], BUS_I]
condensers[:, [VG, MBASE, GEN_STATUS]] = 1, 300, 1
gen = np.vstack([case.gen, condensers])
grid = replace(case, name="case300 with condensers", gen=gen)

limited = cr.grid.hvdc_placement(grid, links=10)
print(limited)

free = cr.grid.hvdc_placement(grid, links=10, terminal_limit=None)
ends = Counter(bus for link in free.links for bus in (link.from_bus, link.to_bus))
((bus, count),) = ends.most_common(1)
gain = free.placement.objective / limited.placement.objective - 1
print(
    f"\nWith no terminal limit the score is {gain:.0%} higher, but {count} links end at bus {bus}."
)
