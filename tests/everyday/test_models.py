"""Everyday models: the changes that must change nothing, and the forms that must all build."""

import math
import pickle

import control
import numpy as np
import pytest
from matplotlib import pyplot

import ctrlrobust as cr
from ctrlrobust.models.algebra.delays import true_delays, with_delay_order
from tests.everyday.plants import BY_NAME, CONTINUOUS, PLANTS, s

every_plant = pytest.mark.parametrize("plant", PLANTS, ids=str)
continuous = pytest.mark.parametrize("plant", CONTINUOUS, ids=str)


def response(sys, omega):
    points = np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega
    return np.moveaxis(sys(points, squeeze=False), -1, 0)


def near_crossover(plant):
    return plant.crossover * np.array([0.01, 0.3, 1.1, 3])


def radius(loop):
    return cr.stability_radius(loop, time_varying=False).upper


def channels(system):
    return [block.shape[0] for block in system.blocks]


@every_plant
def test_each_corner_is_python_controls_plant(plant):
    omega = near_crossover(plant)
    for values in plant.corners():
        found = response(plant.uncertain.at(values), omega)
        assert found == pytest.approx(plant.response(omega, **values), rel=1e-6)


@pytest.mark.parametrize("name", ["unstable", "light-mode", "buck-converter"])
def test_units_of_time_signals_and_states_do_not_move_the_radius(name):
    plant, time, volts = BY_NAME[name], 1e5, 1e-7

    def rescaled(A, B, C, D):
        d = np.geomspace(1e-6, 1e5, len(A))
        A, B, C = (np.array(M, dtype=object) for M in (A, B, C))
        return cr.ss(time * A * d / d[:, None], time * B / d[:, None], volts * C * d, D)

    parameters = {key: cr.Parameter(key, *ends) for key, ends in plant.ranges.items()}
    if name == "unstable":
        model = cr.tf([volts * parameters["k"]], [1 / time, -parameters["p"]])
    else:
        model = plant.formula(rescaled, **parameters)
    K = plant.controller
    loop = cr.feedback(model, control.ss(time * K.A, time * K.B / volts, K.C, K.D / volts))
    assert radius(loop) == pytest.approx(radius(cr.feedback(plant.uncertain, K)), rel=0.01)


@pytest.mark.parametrize("name", ["integrator-lag", "dead-time", "right-half-plane-zero"])
def test_the_order_of_factors_does_not_matter_for_constant_parameters(name):
    G, K = BY_NAME[name].uncertain, BY_NAME[name].compensator * (0.05 * s + 1)
    radii = [radius(loop) for loop in ((G * K).feedback(), (K * G).feedback(), G.feedback(K))]
    assert radii == pytest.approx([radii[0]] * 3, rel=0.01)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1e-3, 1, 1e4])
def test_transfer_functions_build_in_any_unit_of_time(unit):
    a, b, c = (cr.Parameter(name, 0.8 * unit, 1.2 * unit) for name in "abc")
    k = cr.Parameter("k", 5e5, 7e5)
    values = {"a": 0.8 * unit, "b": 1.2 * unit, "c": 0.9 * unit, "k": 7e5}
    formulas = [
        lambda tf, a, b, c, k: tf([12], [a * b, a / 5, 1]),  # a buck converter
        lambda tf, a, b, c, k: tf([0.1 * c, 1], [a * b * c, 0.1 * (a + b) * c, a + b, 0]),  # LCL
        lambda tf, a, b, c, k: k / (unit * s + 1) ** 3,
        lambda tf, a, b, c, k: tf(
            [k * a, k], [b * unit**4, 5 * unit**4, 9 * unit**3, c * unit, unit, 1]
        ),
        lambda tf, a, b, c, k: tf([[[k], [a, 1]]], [[[b * c, a, 1], [c, 1]]]),
    ]
    omega = np.array([0.01, 0.7, 30]) / unit
    for formula in formulas:
        model = formula(cr.tf, a, b, c, k)
        found = response(model.at({name: values[name] for name in model.ranges}), omega)
        assert found == pytest.approx(
            response(formula(control.tf, **values), omega), rel=1e-8, abs=0
        )


def test_a_transfer_function_and_its_state_space_form_have_one_radius():
    buck = BY_NAME["buck-converter"]
    L, R = (cr.Parameter(name, *ends) for name, ends in buck.ranges.items())
    forms = buck.uncertain, cr.tf(12, [1e-4 * L, L / R, 1]), 12 / (1e-4 * L * s**2 + L / R * s + 1)
    radii = [radius(cr.feedback(form, buck.controller)) for form in forms]
    assert radii == pytest.approx([radii[0]] * 3, rel=0.01)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda a, b, c, d: 1 / math.prod(x * s + 1 for x in (a, b, c, d)), [1, 1, 1, 1]),
        (lambda a, b, c, d: a / (s * (b * s + 1) * (s * c + 1) * (s + d)), [1, 1, 1, 1]),
        (lambda a, b, c, d: (1 - a * s) * (b * s + 1) / ((c * s + 1) * (d * s + 1)), [1, 1, 1, 1]),
        (lambda a, b, c, d: (s + 2) * (s + 3) / ((a * s + 1) * (b * s + 1)), [1, 1]),
        (lambda a, b, c, d: (a * s + 1) ** -3 / (b * s + 1), [3, 1]),
        (lambda a, b, c, d: 2 / ((a * s**2 + b * s + 1) * (c * s + 1) ** 2), [1, 1, 2]),
        (lambda a, b, c, d: 1 / (s + 1) / ((a * s + 1) * (b * s + 1) * (c * s + 1)), [1, 1, 1]),
    ],
)
def test_a_product_of_factors_takes_one_channel_for_each(formula, expected):
    values = dict(zip("abcd", (0.5, 1.4, 0.9, 1.2), strict=True))
    model = formula(*(cr.Parameter(name, 0.5, 1.5) for name in values))
    assert channels(model) == expected
    found = model.at({name: values[name] for name in model.ranges})
    assert found(0.3 + 2j) == pytest.approx(formula(*values.values())(0.3 + 2j))


def test_a_power_that_rounding_would_ruin_is_refused():
    k = cr.Parameter("k", 1, 100)
    assert cr.ss(k**4).at({"k": 1}).D == pytest.approx(1)
    with pytest.warns(cr.CtrlRobustWarning, match="relative error"):
        assert cr.ss(k**6).at({"k": 1}).D == pytest.approx(1, rel=1e-4)
    with pytest.warns(cr.CtrlRobustWarning, match="relative error"):
        cr.ss(cr.Parameter("k", 0, 100) ** 12)
    assert (cr.ss(cr.Parameter("k", 0, 0.3)) ** 3).at({"k": 0.1}).D == pytest.approx(1e-3)
    with pytest.raises(cr.ModelError, match="Rounding turns"):
        cr.ss(k) ** 12
    for build in lambda: cr.ss(k**12), lambda: k**12 / (s + 1), lambda: cr.tf(1, [1, k**12]):
        with pytest.raises(cr.ModelError, match=r"k\*\*12 falls from"):
            build()


def needed_level(model, values, true, omega):
    """Return at each frequency the least common norm of the covers that gives the true response."""
    exact = [model._unknowns.index(u) for u in model._unknowns if u.covers_hold]
    lft = model._lft()
    opened = lft.opened([k for j in exact for k in lft.copies[model._unknowns[j]]])
    rest = cr.UncertainSystem._of_lft(opened, opened.unknowns)
    M = response(rest.at({name: values[name] for name in rest.ranges}), omega)
    p, m = model.shape
    error = response(true, omega) - M[:, -p:, -m:]
    out, into = M[:, -p:, :-m], M[:, :-p, -m:]
    return np.linalg.norm(np.linalg.pinv(out) @ error @ np.linalg.pinv(into), 2, axis=(1, 2))


@pytest.mark.parametrize("slower", [1, 8])
@continuous
def test_a_hold_is_exact_at_the_nominal_values_and_covers_every_corner(plant, slower):
    dt = slower * plant.sampled().dt
    model = plant.uncertain.discretize(dt, "zoh")
    omega = np.geomspace(0.01, 3.1, 25) / dt
    nominal = control.c2d(plant.uncertain.nominal, dt)
    assert response(model.nominal, omega) == pytest.approx(response(nominal, omega), rel=1e-7)
    for values in plant.corners():
        true = control.c2d(plant.exact(**values), dt)
        if any(unknown.covers_hold for unknown in model._unknowns):
            assert needed_level(model, values, true, omega).max() <= 1
        else:
            assert response(model.at(values), omega) == pytest.approx(response(true, omega))


@pytest.mark.parametrize("at_output", [False, True])
def test_a_hold_covers_unmodelled_dynamics(at_output):
    G, error = BY_NAME["lag"].uncertain, 1 + (0.1 * s + 0.2) / (0.05 * s + 1) * cr.Dynamics("d")
    plant = error * G if at_output else G * error
    model, omega = plant.discretize(0.1, "zoh"), np.geomspace(0.1, 31, 25)
    for seed in range(5):
        values = {"k": 1.2, "tau": 0.7, "d": (-1) ** seed * (s - 4**seed) / (s + 4**seed)}
        assert needed_level(model, values, control.c2d(plant.at(values), 0.1), omega).max() <= 1
    assert cr.robust_stability(model.feedback(1), time_varying=False)


def test_a_hold_leaves_a_resonance_where_it_is():
    k = cr.Parameter("k", 60e3, 62.5e3)
    shaft = cr.ss([[0, 1], [-2 * k, -7]], [0, 1], [1, 0])
    poles = shaft.discretize(0.002, "zoh").at({"k": 60e3}).poles()
    assert np.abs(np.log(poles)) / 0.002 == pytest.approx([math.sqrt(120e3)] * 2, rel=1e-5)


def test_a_connected_model_keeps_its_true_delays():
    theta, omega = cr.Parameter("theta", 0.5, 1), np.array([0.5, 9, 40])
    G = cr.ss(cr.delay(theta) * BY_NAME["lag"].uncertain * cr.delay(0.2), inputs="u", outputs="y")
    K = 0.3 + 0.2 / s + 0.1 * s
    parts = [cr.ss(K * G, inputs="e", outputs="y"), control.summing_junction(["r", "-y"], "e")]
    loops = (
        cr.interconnect(parts, inputs="r", outputs=["e", "y"])["y", :],
        (G * K).closed_loop(control.tf(1, 1)),
    )
    values = {"theta": 0.9, "k": 1.1, "tau": 0.8}
    L = (1.1 / (0.8 * s + 1) * K)(1j * omega) * np.exp(-1.1j * omega)
    for loop in pickle.loads(pickle.dumps(loops)):
        assert true_delays(loop, values).response(1j * omega).ravel() == pytest.approx(L / (1 + L))
        finer = with_delay_order(loop, 12)
        assert finer.at(values)(1j * omega[:2]) == pytest.approx((L / (1 + L))[:2], rel=1e-5)
    assert with_delay_order(G.closed_loop(np.ones((1, G.nstates))), 8) is None


@pytest.mark.parametrize("name", ["dead-time", "two-by-two-tustin", "buck-converter"])
def test_a_family_of_responses_surrounds_the_nominal_one(name):
    plant = BY_NAME[name]
    loop = cr.feedback(plant.uncertain * plant.controller)
    *samples, nominal = np.ravel(loop.plot_step(samples=4))[0].lines
    expected = control.step_response(loop.nominal, nominal.get_xdata(), squeeze=False).outputs
    assert nominal.get_ydata() == pytest.approx(expected[0, 0])
    assert len({line.get_ydata()[10] for line in samples}) == 4
    gain = plant.uncertain.plot_bode(samples=2).flat[0].lines[-1]
    expected = np.abs(plant.response(gain.get_xdata())[:, 0, 0])
    assert gain.get_ydata() == pytest.approx(20 * np.log10(expected), abs=1e-4)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (control.bode_plot, "plot_bode"),
        (control.frequency_response, "plot_bode"),
        (lambda G: control.c2d(G, 0.1), "discretize"),
        (control.poles, "nominal"),
        (lambda G: control.interconnect([G]), "ctrlrobust's interconnect"),
    ],
)
def test_python_controls_functions_name_the_right_call(call, advice):
    with pytest.raises(cr.ModelError, match=advice):
        call(BY_NAME["lag"].uncertain)
    assert not hasattr(BY_NAME["lag"].uncertain, "A")
