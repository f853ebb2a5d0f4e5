"""Blocks that vary or are nonlinear keep their written order, against direct simulation."""

import pickle

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ctrlrobust as cr
from ctrlrobust import ModelError
from ctrlrobust.models.uncertain import require_may_vary

s, TIME = control.tf("s"), np.linspace(0, 6, 601)
a, b = cr.Parameter("a", 0.5, 1.5), cr.Parameter("b", 0.5, 1.5)
lag, pd = control.ss(1 / (s + 1)), 2 + s
phi, D = cr.Nonlinearity("phi", slope=(0.2, 2)), cr.Dynamics("D")
ACCURATE = {"rtol": 1e-10, "atol": 1e-12}


def simulated(model, values, u, accuracy=ACCURATE):
    sys = model.to_nonlinear(values)
    return control.input_output_response(sys, TIME, u(TIME), solve_ivp_kwargs=accuracy).outputs


def solved(flow, states):
    return solve_ivp(flow, TIME[[0, -1]], np.zeros(states), t_eval=TIME, **ACCURATE).y


@pytest.mark.parametrize(
    ("model", "stability", "signals"),
    [
        (pd * (lag * a), True, True),
        (a * lag * b * lag * pd, True, True),
        ((lag * a).feedback(pd), True, True),
        ((a * s + b) * lag, True, True),
        (pd * (cr.delay(0.1) * lag * a), True, True),
        (pd * (cr.Parameter("c", 1, 2, rate=0) * lag), True, True),
        (cr.tf([a, 1], [b, 1]) * ((s * a + 1) / (s * b + 1)), True, True),
        ((lag * a * pd * lag).feedback(), True, False),
        (cr.ss(lag * (a * s + 1), inputs="u")[0, 0], True, False),
        ((lag * a * pd * lag).feedback(b), False, False),
        (pd * (a * lag), False, False),
        (pd * a * lag, False, False),
        (a * lag * b * pd, False, False),
        ((a * lag * lag * b).feedback(pd), False, False),
        (pd * ((1 + 0.1 * D) * lag), False, False),
        (a * (1 / (s + 1)) * s**2 * (1 / (s + 1)), False, False),
        (cr.append(pd * (a * lag), 1).closed_loop(np.ones((2, 1))), False, False),
    ],
)
def test_a_model_knows_whether_a_derivative_crossed_a_gain(model, stability, signals):
    for copy in model, pickle.loads(pickle.dumps(model)):
        for holds, matter in (stability, False), (signals, True):
            if holds:
                require_may_vary(copy, signals=matter)
            else:
                with pytest.raises(ModelError, match=r"ideal derivative across .[abD]"):
                    require_may_vary(copy, signals=matter)


def test_a_derivative_on_the_right_acts_on_the_input():
    gains = {"a": lambda t: 1 + 0.5 * np.sin(3 * t), "b": lambda t: 1 + 0.5 * np.cos(2 * t)}
    x = solved(lambda t, x: [2 * t + 1 - x[0], gains["b"](t) * x[0] - x[1]], 2)
    found = simulated(a * lag * b * lag * pd, gains, lambda t: t)
    assert found == pytest.approx(gains["a"](TIME) * x[1], abs=1e-6)


def test_copies_of_a_nonlinearity_are_not_combined():
    def cubic(v):
        return 0.2 * v + v**3 / 100

    model = lag * (phi * 2 - 2 * phi + phi * lag)
    x = solved(lambda t, x: [t - x[0], cubic(2 * t) - 2 * cubic(t) + cubic(x[0]) - x[1]], 2)
    assert simulated(model, {"phi": cubic}, lambda t: t) == pytest.approx(x[1], abs=1e-6)
    assert cr.append(phi, phi * lag)[0, 0].blocks[0].shape == (2, 2)
    assert (np.array([[1, 0]]) * (phi * np.eye(2))).blocks[0].shape == (1, 1)


def test_a_saturated_loop_with_an_algebraic_loop_is_simulated():
    loop = (cr.saturation(-1, 2) * 3).feedback()
    found = simulated(loop, {}, lambda t: t - 3)
    assert found == pytest.approx(np.clip(0.75 * (TIME - 3), -1, 2))
    assert simulated(cr.deadzone(1), {}, lambda t: t) == pytest.approx(np.maximum(TIME - 1, 0))


def test_a_varying_delay_is_simulated_as_it_is_defined():
    def h(t):
        return 0.5 + 0.5 * np.sin(2 * t)

    def u(t):
        return np.maximum(t, 0) ** 3 * np.exp(-t)

    model = cr.delay(cr.Parameter("h", 0, 1), rate=1)
    assert simulated(model, {"h": h}, u, {"rtol": 1e-6}) == pytest.approx(
        u(TIME - h(TIME)), abs=1e-3
    )
    sampled = cr.delay(cr.Parameter("h", 0, 0.03), rate=np.inf, dt=0.01)
    steps = np.arange(len(TIME)) % 4
    found = simulated(sampled, {"h": lambda t: 0.01 * (round(t / 0.01) % 4)}, u)
    assert found == pytest.approx(u(TIME - 0.01 * steps))


def test_frozen_holds_the_constant_linear_plants():
    k = cr.Parameter("k", 1, 2, rate=1)
    model = lag * phi * k * cr.delay(cr.Parameter("h", 0, 0.1), rate=0.5) * cr.saturation(-1, 1)
    linear = model.frozen()
    assert linear.ranges == {
        "phi": (0.2, 2),
        "k": (1, 2),
        "h": (0, 0.1),
        "saturation(-1, 1)": (0, 1),
    }
    values = {"phi": 2, "k": 1.2, "h": 0.1, "saturation(-1, 1)": 0.25}
    expected = 2 * 1.2 * 0.75 * np.exp(-0.1j) / (1 + 1j)
    assert [each.at(values)(1j) for each in (linear, model)] == pytest.approx([expected] * 2)
    assert linear.sample(0).nstates > 0


@pytest.mark.parametrize(
    ("block", "name"),
    [
        (phi, "'phi', a nonlinearity"),
        (cr.saturation(-1, 1), r"'saturation\(-1, 1\)'"),
        (cr.Parameter("k", 1, 2, rate=0.1), "'k', a parameter in .* with rate 0.1"),
        (cr.delay(cr.Parameter("h", 0, 1), rate=0.5), "a delay that varies"),
    ],
)
def test_methods_without_multipliers_refuse_a_block_by_name(block, name):
    plant = lag * block
    for call in (
        cr.lmi.decay_rate,
        cr.lmi.worst_case_h2,
        cr.lmi.mu_bounds,
        lambda G: cr.robust_feedback(G, 1, 1),
        lambda G: cr.scenario_feedback(G, 1, 1),
        lambda G: cr.tune(G, cr.tuning.PI(), cr.tuning.Sensitivity()),
        lambda G: G.discretize(0.1),
        lambda G: G.sample(),
        lambda G: G.to_polytope(),
        lambda G: (block * G).feedback(pd),
    ):
        with pytest.raises(ModelError, match=name):
            call(plant)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: cr.Nonlinearity("f"), "either slope"),
        (lambda: cr.Nonlinearity("f", slope=(0, 1), sector=(0, 1)), "either slope"),
        (lambda: cr.Nonlinearity("f", slope=(1, 0)), r"must be \(low, high\)"),
        (lambda: cr.Nonlinearity("f", sector=(0, np.inf)), "sector"),
        (lambda: phi * cr.Nonlinearity("phi", slope=(0, 1)), "have the name 'phi'"),
        (lambda: cr.saturation(1, 2), "must hold zero"),
        (lambda: cr.saturation([-1, -1], [1, 1, 1]), "low has 2 entries"),
        (lambda: cr.deadzone(0), "positive"),
        (lambda: cr.Parameter("k", 0, 1, rate=-1), "rate of 'k'"),
        (lambda: cr.delay(2 * cr.Parameter("h", 0, 1, rate=1)), "pass rate="),
        (lambda: cr.delay(a, rate=1, cover=False), "cover=True"),
        (lambda: cr.delay(a, rate=1, dt=2), "no whole number"),
        (lambda: phi.to_nonlinear(), "function of 'phi'"),
        (lambda: phi.to_nonlinear({"psi": 1}), "no unknown named 'psi'"),
        (lambda: phi.at({"phi": np.tanh}), "to_nonlinear"),
        (lambda: (pd * (a * lag)).to_nonlinear({"a": np.cos}), "ideal derivative"),
        (lambda: cr.UncertainSystem(lag, (lag * phi).blocks), "belongs to"),
    ],
)
def test_a_bad_block_is_refused_with_the_cause(build, cause):
    with pytest.raises(ModelError, match=cause):
        build()
