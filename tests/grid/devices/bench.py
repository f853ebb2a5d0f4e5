"""A test bench: many units, each in an island of its own with a load and an infinite bus."""

from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from ctrlrobust.grid import detailed_model, load_case
from ctrlrobust.grid.detailed.assembly import addresses, assemble, initialise, silence

RATING = 500


def record(model, values, bus=1):
    """Write a record. The values `own` and `next` stand for the unit's bus and its neighbour."""
    if model == "PLNTBU1":
        start = f"{bus} 'USRBUS' 'PLNTBU1' 504 0 7 28 7 15"
    elif model.startswith("REAX"):
        start = f"{bus} 'USRMDL' 1 '{model}' 107 0 1 7 2 4"
    else:
        start = f"{bus + model.startswith('IEEL')} '{model}' 1"
    words = [{"own": bus, "next": bus + 1}.get(value, value) for value in values]
    return f"{start} {' '.join(map(str, words))} /\n"


def bench_case(units, base=100, hz=60, megawatts=400, text=""):
    """Unit k, a list of (model, values), feeds bus 10 k + 1. An infinite bus lies beyond."""
    buses = loads = generators = branches = dyr = ""
    for k, records in enumerate(units):
        a, b, c = (10 * k + n for n in (1, 2, 3))
        buses += f"{a},'',230,2,1,1,1,1.03,0\n{b},'',230,1,1,1,1,1,0\n{c},'',230,3,1,1,1,1,0\n"
        loads += f"{b},'1',1,1,1,200,50\n"
        generators += f"{a},'1',{megawatts},0,999,-999,1.03,0,{RATING},0,0.25\n"
        generators += f"{c},'1',0,0,9999,-9999,1.0,0,{RATING},0,0.01\n"
        branches += f"{a},{b},'1',0,{0.15 * base / RATING}\n{b},{c},'1',0,{0.3 * base / RATING}\n"
        dyr += "".join(record(*each, a) for each in records) + f"{c} 'GENCLS' 1 0 0 /\n"
    raw = f"0, {base}, 33, 0, 1, {hz}\n\n\n{buses}0\n{loads}0\n0\n{generators}0\n{branches}0\nQ\n"
    with TemporaryDirectory() as folder:
        Path(folder, "a.raw").write_text(raw)
        Path(folder, "a.dyr").write_text(dyr + text)
        return load_case(Path(folder, "a.raw"), dynamics=Path(folder, "a.dyr"))


class Bench:
    """The detailed model of `bench_case`, with all its variables in view."""

    def __init__(self, units, base=100, hz=60):
        pytest.importorskip("andes")
        self.count, self.base, self.omega = len(units), base, 2 * np.pi * hz
        self.model = detailed_model(bench_case(units, base, hz), terminals=[1])

    def angles(self, s):
        """Return each unit's bus angle for one per unit of its own rating, injected there."""
        equations = self.model._equations
        own = equations.buses[::3]
        injection = np.zeros(len(equations.E), complex)
        injection[own] = RATING / self.base
        return splu((equations.J - sparse.diags(s * equations.E)).tocsc()).solve(injection)[own]

    @cached_property
    def system(self):
        with silence():
            system = assemble(self.model._wiring.state, self.model._wiring.diagrams)
            initialise(system, "bench")
        return system

    @cached_property
    def jacobian(self):
        def converted(matrix):
            values, *at = (np.array(part).ravel() for part in (matrix.V, matrix.I, matrix.J))
            return sparse.coo_matrix((values, np.array(at, int)), shape=matrix.size)

        dae = self.system.dae
        rows = (dae.fx, dae.fy), (dae.gx, dae.gy)
        return sparse.bmat([[converted(matrix) for matrix in row] for row in rows])

    def residuals(self, values):
        """Evaluate the nonlinear equations."""
        system, dae = self.system, self.system.dae
        dae.x[:], dae.y[:] = values[: dae.n], values[dae.n :]
        system.vars_to_models()
        system.TDS.fg_update(system.exist.pflow_tds)
        return dae.fg.copy()

    def signals(self, s):
        """Inject P and Q at each unit's bus, and return, for each unit, every signal's response.

        ``x.V`` is the response of a signal and ``x.V0`` its steady value. The names are those of
        the unit's ports and measurements, and V and theta, or V2 and theta2 at the load.
        """
        system, dae = self.system, self.system.dae
        angle, size = dae.n + system.Bus.a.a, dae.n + system.Bus.v.a
        injection = np.zeros(dae.n + dae.m, complex)
        injection[angle[::3]], injection[size[::3]] = np.array([1, 0.6j]) * RATING / self.base
        E = sparse.diags(np.r_[dae.Tf, np.zeros(dae.m)])
        response = splu((self.jacobian - s * E).tocsc()).solve(injection)
        places = [
            {"V": size[k], "theta": angle[k], "V2": size[k + 1], "theta2": angle[k + 1]}
            | {"V3": size[k + 2], "theta3": angle[k + 2]}
            for k in range(0, 3 * self.count, 3)
        ]
        for device in self.model._wiring.devices:
            for variable in (each.variable for each in device.diagram.equations):
                if variable.kind != "switch" and device.record.bus % 10 == 1:
                    at = addresses(system, [variable.owner], variable.name)[0]
                    at += dae.n * (variable.kind == "algebraic")
                    places[device.record.bus // 10].setdefault(variable.name, at)
        steady = dae.xy
        return [
            SimpleNamespace(
                s=s,
                omega=self.omega,
                **{name: response[at] for name, at in place.items()},
                **{f"{name}0": steady[at] for name, at in place.items() if name != "Pref"},
            )
            for place in places
        ]
