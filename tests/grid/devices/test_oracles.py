"""The device models against other programs' results, and on the public grids."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ctrlrobust.grid import LinkModel, detailed_model, load_case, simulate_fault
from ctrlrobust.grid.detailed.assembly import addresses, assemble, initialise, silence

pytest.importorskip("andes")

UNGOVERNED = ["GENROU", "GENROE", "GENSAL", "GENSAE", "AC1A", "SCRX", "ST6B", "STAB1"]
GOVERNED = ["TGOV1", "HYGOV", "PIDGOV", "EXST1", "EXAC1"]


def case_of(data, name):
    stem = data / "dynamics" / name
    return load_case(stem.with_suffix(".raw"), dynamics=stem.with_suffix(".dyr"))


@pytest.mark.parametrize("name", UNGOVERNED + GOVERNED)
def test_every_published_eigenvalue_is_found(data, name):
    """PowerSimulationsDynamics.jl runs at 60 Hz, and divides by the speed under a governor."""
    published = json.loads((data / "dynamics/one_device/eigenvalues.json").read_text())[name]
    case = replace(case_of(data, f"one_device/{name}"), frequency=60.0)
    model = detailed_model(case, turbines="power" if name in GOVERNED else "torque")
    assert not model.substitutions
    for pole in np.array(published) @ [1, 1j]:
        assert abs(model.system.poles() - pole).min() < 5e-4 * max(abs(pole), 1)


@pytest.mark.parametrize(
    ("name", "turbines", "degrees"),
    [
        *((name, "power", 0.04) for name in ("GENROU", "GENSAL", "AC1A", "GAST", "TGOV1", "HYGOV")),
        ("HYGOV", "torque", 0.1),
    ],
)
def test_the_rotor_angle_follows_psse_after_a_line_opens(data, name, turbines, degrees):
    wiring = detailed_model(case_of(data, f"one_device/{name}"), turbines=turbines)._wiring
    with silence():
        system = assemble(wiring.state, wiring.diagrams)
        system.add("Toggle", {"model": "Line", "dev": 0, "t": 1.0})
        config = system.TDS.config
        config.tf, config.tstep, config.no_tqdm, config.criteria = 3, 0.02, 1, 0
        initialise(system, name)
        assert system.TDS.run(no_summary=True)
    angle = np.degrees(system.dae.ts.x[:, addresses(system, ["machine 1"], "angle")[0]])
    trace = np.loadtxt(data / f"dynamics/one_device/{name}_psse.csv", delimiter=",", skiprows=1)
    time, expected = trace[trace[:, 0] <= 3].T
    assert abs(np.interp(time, system.dae.ts.t, angle) - expected).max() < degrees


@pytest.mark.parametrize("name", ["australia1", "wecc240"])
def test_a_public_grid_keeps_every_device(data, name):
    assert detailed_model(case_of(data, name)).substitutions == ()


def test_australia_states_loads_of_constant_impedance(data):
    case = case_of(data, "australia1")
    stated, impedance = (detailed_model(case, loads=kind) for kind in ("file", "impedance"))
    assert "IEELAL" in stated.assumptions[0]
    np.testing.assert_allclose(stated.system(3j), impedance.system(3j), atol=1e-8)


def test_a_fault_among_static_compensators_rings_down_as_predicted(data):
    model = detailed_model(case_of(data, "australia1"))
    run = simulate_fault(model, LinkModel(), [(101, 503)], [50], horizon=8)
    assert run.damping == pytest.approx(run.predicted_damping, abs=0.005)
