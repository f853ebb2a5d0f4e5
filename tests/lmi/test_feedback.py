from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from ctrlrobust.errors import CtrlRobustWarning, InconclusiveError, InfeasibleError, ModelError
from ctrlrobust.lmi import max_radius_feedback, robust_feedback, stability_radius
from ctrlrobust.models import FullBlock, PolytopicSystem, ScalarBlock, UncertainSystem
from ctrlrobust.models.regions import LMIRegion
from tests.lmi.textbook_feedback import (
    extreme_plants,
    peak_gain,
    random_plant,
    textbook_cost,
    true_cost,
)

I2, I3, I4 = np.eye(2), np.eye(3), np.eye(4)
SYS = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
SPRING = UncertainSystem.from_intervals(SYS, [[0, 0], [0.5, 0]], [[0], [0.2]])
both_times = pytest.mark.parametrize("dt", [0, 0.5])


def continuous_poles(sys, K):
    poles = np.linalg.eigvals(sys.A - sys.B @ K) + 0j
    return np.log(poles) / sys.dt if sys.dt else poles


def uncertain_inputs(sys):
    """Let the gain of each input vary by 20%."""
    inputs = np.eye(sys.ninputs)
    return UncertainSystem(sys, [FullBlock(0.2 * sys.B @ e, None, right_input=e) for e in inputs])


@both_times
@pytest.mark.parametrize("Q", [I4, np.ones((4, 4))])
def test_without_uncertainty_it_is_the_regulator(dt, Q):
    system, R = random_plant(0, dt=dt), np.array([[2, 1], [1, 3]])
    K, P, _ = (control.dlqr if dt else control.lqr)(system.nominal, Q, R)
    for design in (robust_feedback(system.nominal, Q, R), robust_feedback(system, Q, R, level=0)):
        assert_allclose(design.K, K, rtol=1e-9)
        assert design.cost == pytest.approx(np.trace(P), rel=1e-6)


@both_times
@pytest.mark.parametrize("seed", [0, 1])
def test_both_routes_reach_the_textbook_optimum(dt, seed):
    system = random_plant(seed, dt=dt)
    expected = textbook_cost(system, decay=0.1)
    assert robust_feedback(system, 1, 1, decay=0.1).cost == pytest.approx(expected, rel=1e-4)
    by_program = robust_feedback(system, 1, 1, decay=0.1, hinf=1e5)
    assert by_program.cost == pytest.approx(expected, rel=1e-4)


@both_times
def test_polytope_reaches_the_textbook_optimum(dt):
    plants = PolytopicSystem(extreme_plants(random_plant(1, dt=dt), 20))
    design = robust_feedback(plants, 1, 1)
    assert design.cost == pytest.approx(textbook_cost(plants), rel=1e-4)
    assert max(true_cost(v, design.K, I4, I2) for v in plants.vertices) <= design.cost


@both_times
def test_lyapunov_matrix_covers_cost_and_decay_with_feedthrough(dt):
    system = random_plant(3, dt=dt, feedthrough=0.1)
    design = robust_feedback(system, 1, 1, level=0.8, decay=0.1)
    K, P = design.K, design.certificate.P
    for plant in extreme_plants(system, 100, 0.8):
        A = plant.A - plant.B @ K
        change = np.exp(0.2 * dt) * A.T @ P @ A - P if dt else A.T @ P + P @ A + 0.2 * P
        assert np.linalg.eigvalsh(change + I4 + K.T @ K)[-1] < 0
        assert true_cost(plant, K, I4, I2) <= design.cost
    by_program = robust_feedback(system, 1, 1, level=0.8, decay=0.1, hinf=1e5)
    assert by_program.cost == pytest.approx(design.cost, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("polytope", [False, True])
def test_all_options_hold_together(dt, polytope):
    sys = control.ss([[0, 1], [-4, 0.1]], [[0], [1]], I2, 0)
    sys = sys.sample(dt) if dt else sys
    blocks = [FullBlock(0.5 * sys.B, [1, 0]), FullBlock(0.1 * sys.B, None, right_input=1)]
    system, x0 = UncertainSystem(sys, blocks), np.array([1.0, 0])
    design = robust_feedback(
        system.to_polytope() if polytope else system, 1, 1, decay=0.2, damping=0.5, hinf=0.45,
        regulated=([1, 0], 0), disturbance=sys.B, input_limit=8, x0=x0,
    )  # fmt: skip
    K, corners = design.K, system.to_polytope().vertices
    assert design.certificate.verify(exact=True)
    for plant in corners:
        poles = continuous_poles(plant, K)
        assert poles.real.max() < -0.2
        assert (-poles.real / abs(poles)).min() > 0.5
        assert peak_gain(control.ss(plant.A - plant.B @ K, sys.B, [1, 0], 0, dt)) < 0.45
    steps = [p.A - p.B @ K if dt else scipy.linalg.expm(0.05 * (p.A - p.B @ K)) for p in corners]
    x = x0
    for _ in range(100):  # switch to whichever plant raises the input most
        assert abs(K @ x) <= 8
        x = max((step @ x for step in steps), key=lambda x: abs(K @ x))


@pytest.mark.parametrize("option", [{"damping": 0.8}, {"hinf": 4}])
def test_options_that_bind_cost_what_the_textbook_says(option):
    plants = PolytopicSystem(extreme_plants(random_plant(0), 3))
    cost = robust_feedback(plants, 1, 1, **option).cost
    assert cost == pytest.approx(textbook_cost(plants, **option), rel=1e-4)
    assert cost > 1.01 * robust_feedback(plants, 1, 1).cost


def test_limits_on_a_lag_are_exact():
    lag = control.ss(1, 1, 1, 0)
    assert robust_feedback(lag, 1, 1, input_limit=1.5).K.item() == pytest.approx(1.5, rel=1e-4)
    # The gain from d to x is 1 / (K - 1).
    design = robust_feedback(lag, 1, 1, hinf=0.25, regulated=(1, 0))
    assert design.K.item() == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize("ratio", [0.01, 0.3, 0.7, 0.95])
def test_discrete_damping_region_lies_inside_the_spirals(ratio):
    _, linear, _ = LMIRegion.of_damping(ratio, 1)
    edge = abs(linear) * np.exp(1j * np.linspace(0, 2 * np.pi, 20001)) - np.conj(linear)
    edge = edge[(abs(edge) ** 2 + 2 * (linear * edge.conj()).real < 0) & (abs(edge) > 1e-6)]
    poles = np.log(1 + edge)
    assert ratio <= (-poles.real / abs(poles)).min() < ratio + 0.01


@pytest.mark.parametrize("options", [{}, {"damping": 0.6}, {"input_limit": 2}])
def test_units_of_the_states_do_not_matter(options):
    system, d = random_plant(0), np.array([1e-5, 1, 1e4, 30])
    sys = system.nominal
    blocks = [
        type(b)(b.left / d[:, None], b.right * d, right_input=b.right_input) for b in system.blocks
    ]
    scaled = UncertainSystem((sys.A * d / d[:, None], sys.B / d[:, None]), blocks)
    design = robust_feedback(scaled, np.diag(d * d), 1, disturbance=np.diag(1 / d), **options)
    assert design.cost == pytest.approx(robust_feedback(system, 1, 1, **options).cost, rel=1e-3)


@pytest.mark.parametrize("exact", [False, True])
def test_tampering_is_caught(exact):
    options = {"decay": 0.3, "damping": 0.6, "hinf": 1.3, "input_limit": 1.5}
    proof = robust_feedback(SPRING, 1, 1, disturbance=[0, 1], **options).certificate
    assert proof.verify(exact=exact)
    multiplier = proof.multipliers["cost"]
    changes = [
        {"P": 0.99 * proof.P},
        {"P": -proof.P},
        {"P": proof.P * np.nan},
        {"P": I3},
        {"K": 0.5 * proof.K},
        {"cost": 0.999 * proof.cost},
        {"level": 1.05},
        {"reach": proof.reach / 10},
        {"multipliers": {}},
        {"multipliers": {**proof.multipliers, "cost": multiplier._replace(on_z=0 * I2)}},
    ]
    claims = {"decay": 0.4, "damping": 0.9, "hinf": 0.5, "input_limit": np.array([0.5])}
    changes += [
        {"specification": replace(proof.specification, **{k: v})} for k, v in claims.items()
    ]
    assert not any(replace(proof, **change).verify(exact=exact) for change in changes)


def test_largest_radius_of_one_block_is_the_best_over_all_gains():
    # The block reads u, so the radius is 1 / ‖K (sI - A + B K)⁻¹ B‖∞, at best 1 / |λ| here.
    system = UncertainSystem(control.ss(3, 1, 1, 0, True), [FullBlock(1, None, right_input=1)])
    design = max_radius_feedback(system)
    assert 0.995 / 3 <= design.radius < 1 / 3 <= design.ceiling
    assert stability_radius(design.closed_loop()).lower >= design.radius * (1 - 1e-3)


def test_largest_radius_of_a_polytope():
    design = max_radius_feedback(PolytopicSystem([(1, 0.75), (1, 1.25)]), tolerance=0.02)
    assert 0.98 * 4 <= design.radius < 4 <= design.ceiling
    assert design.certificate.verify(exact=True)


def test_unlimited_radius_stops_with_a_warning():
    matched = UncertainSystem.from_intervals(SYS, [[0, 0], [1, 0]])
    with pytest.warns(CtrlRobustWarning, match="max_level"):
        assert max_radius_feedback(matched).radius >= 1000
    assert max_radius_feedback(matched, max_level=10).radius == 10
    assert max_radius_feedback(SPRING, time_limit=0).certificate.verify()


def test_a_poor_guess_is_not_taken_for_infeasibility():
    design = robust_feedback(SPRING, 0, 1, damping=0.7)
    assert design.cost == pytest.approx(robust_feedback(SPRING, 1e-7, 1, damping=0.7).cost, 1e-3)


def fixed_mode(pole, dt=0):
    return control.ss(np.diag([pole, 0.5]), [[0], [1]], I2, 0, dt)


LARGE = control.ss(-np.eye(300), np.ones((300, 1)), np.ones((1, 300)), 0)


def test_a_program_that_would_not_fit_is_refused_at_once():
    with pytest.raises(ModelError, match="GB of memory"):
        max_radius_feedback(uncertain_inputs(LARGE), damping=0.5)


@pytest.mark.parametrize(
    ("system", "options", "error", "message"),
    [
        (fixed_mode(1.5), {}, InfeasibleError, "mode at 1.5 .* not stabilisable"),
        (fixed_mode(0), {}, InfeasibleError, "mode at 0 "),
        (fixed_mode(-1, True), {}, InfeasibleError, "mode at -1 "),
        (fixed_mode(-0.1), {"decay": 0.2}, InfeasibleError, "decay must be below 0.1"),
        (PolytopicSystem([(1, 1), (2, 0)]), {}, InfeasibleError, "Vertex 1 has a mode at 2"),
        (PolytopicSystem([(1, 1), (1, -2)]), {}, InfeasibleError, "stability"),
        (UncertainSystem.from_intervals((1, 1), 0, 2), {}, InfeasibleError, "about level 0.5"),
        ((1, 1), {"input_limit": 0.9}, InfeasibleError, "Relax input_limit"),
        ((1, 1), {"hinf": 0.9}, InfeasibleError, "Relax hinf"),
        (SPRING, {"damping": 0.5, "time_limit": 0}, InconclusiveError, "time_limit"),
        (SPRING, {"R": 0}, ModelError, "R must be positive definite, but it is singular"),
        (SPRING, {"Q": -I2}, ModelError, "Q must be positive semidefinite"),
        (SPRING, {"damping": 1}, ModelError, "damping must be"),
        (SPRING, {"level": -1}, ModelError, "level must be"),
        (SPRING, {"input_limit": 0}, ModelError, "input_limit must be positive"),
        (SPRING, {"x0": [1, 0]}, ModelError, "Give input_limit"),
        ([SYS, SYS], {}, ModelError, "PolytopicSystem"),
        (control.ss([], [], [], 2), {}, ModelError, "0 states"),
    ],
)
def test_refusals_name_their_cause(system, options, error, message):
    with pytest.raises(error, match=message):
        robust_feedback(system, **{"Q": 1, "R": 1} | options)


def chain(n):
    return control.ss(np.eye(n, k=1), np.eye(n)[:, [-1]], np.eye(n), 0)


def test_solutions_far_from_the_regulator_are_not_called_infeasible():
    """Enough gain beats any triangular or matched uncertainty, and little suits any limit."""
    plants = UncertainSystem.from_intervals(chain(2), 1e6 * np.tri(2)).to_polytope()
    K = robust_feedback(plants, 1, 1).K
    assert all(continuous_poles(vertex, K).real.max() < 0 for vertex in plants.vertices)

    sys = chain(2)
    K = robust_feedback(sys, 1, 1, input_limit=1e-6).K
    responses = (scipy.linalg.expm((sys.A - sys.B @ K) * t) for t in np.logspace(0, 9, 200))
    assert 1e-7 < max(np.linalg.norm(K @ response) for response in responses) <= 1e-6

    sys = chain(3)
    K = robust_feedback(sys, 1, 1, hinf=1e-8, regulated=(I3, 0), disturbance=sys.B).K
    gains = control.ss(sys.A - sys.B @ K, sys.B, I3, 0)(1j * np.logspace(-3, 9, 200))
    assert np.linalg.norm(gains, axis=0).max() <= 1e-8


def test_a_state_in_tiny_units_is_not_taken_for_a_fixed_mode():
    def gain(unit):
        sys = control.ss([[-0.1, unit], [0, 2]], [[0], [1]], I2, 0)
        return robust_feedback(sys, np.diag([unit**-2, 1]), 1, decay=1).K * [unit, 1]

    assert_allclose(gain(1e-20), gain(1.0), rtol=1e-6)


@pytest.mark.parametrize("progress", [None, True])
def test_progress_is_shown_only_if_asked_for(progress, capsys):
    robust_feedback(SPRING, 1, 1, progress=progress)
    assert ("Gain" in capsys.readouterr().err) == bool(progress)


def test_many_states_need_no_cone_solver():
    system = random_plant(0, states=60, inputs=20, size=0.02)
    design = robust_feedback(system, 1, 1)
    costs = [true_cost(p, design.K, np.eye(60), np.eye(20)) for p in extreme_plants(system, 5)]
    assert 0.9 * design.cost < max(costs) <= design.cost


def test_compleib_plants_in_poor_units(data):
    for path in sorted((data / "compleib").glob("*.npz")):
        A, B = (np.load(path)[name].astype(float) for name in "AB")
        if len(A) > 30:
            continue
        d = 10 ** np.random.default_rng(0).uniform(-4, 4, len(A))
        scaled = control.ss(A * d / d[:, None], B / d[:, None], d, 0)
        design = robust_feedback(
            uncertain_inputs(scaled), np.diag(d * d), 1, disturbance=np.diag(1 / d)
        )
        for gain in (0.8, 1.2):
            plant = control.ss(A, gain * B, d, 0)
            cost = true_cost(plant, design.K / d, np.eye(len(A)), np.eye(B.shape[1]))
            assert 0 < cost <= design.cost * (1 + 1e-6), path.stem


@pytest.mark.parametrize("name", ["PAS", "NN5", "FS", "TF3", "HE1"])
def test_damping_of_ill_conditioned_plants(data, name):
    A, B, C = (np.load(data / "compleib" / f"{name}.npz")[key].astype(float) for key in "ABC")
    system = uncertain_inputs(control.ss(A, B, C, 0))
    design = robust_feedback(system, C.T @ C, 1, damping=0.3)
    for plant in system.to_polytope().vertices:
        poles = continuous_poles(plant, design.K)
        assert (-poles.real / abs(poles)).min() > 0.3


@pytest.mark.parametrize("name", ["TF3", "ROC5", "AC18"])
def test_singular_weight_costs_no_more_than_the_regulator(data, name):
    A, B, C = (np.load(data / "compleib" / f"{name}.npz")[key].astype(float) for key in "ABC")
    P = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]))
    assert robust_feedback((A, B), C.T @ C, 1).cost == pytest.approx(np.trace(P), rel=1e-5)


@both_times
def test_plot_and_closed_loop(dt):
    sys = control.ss(0.5 * I2, I2, I2, 0, dt)
    design = robust_feedback(UncertainSystem(sys, [ScalarBlock(0.1 * I2, I2)]), 1, 1, damping=0.3)
    assert len(design.plot(samples=7).lines[0].get_xdata()) == 14
    assert_allclose(design.closed_loop(sys).A, sys.A - design.K)


@pytest.mark.parametrize("seed", range(12))
def test_random_requirements_are_met(seed):
    rng, dt = np.random.default_rng(seed), 0.3 * (seed % 2)
    system = random_plant(seed, 1 + seed % 3, 1 + seed % 4 // 2, dt, size=0.12, feedthrough=0.05)
    damping, limit = rng.uniform(0.05, 0.5), 10 ** rng.uniform(0.5, 1.5)
    design = robust_feedback(system, 1, 1, level=0.3, damping=damping, input_limit=limit)
    assert np.linalg.norm(design.K, axis=1).max() < limit
    for plant in extreme_plants(system, 10, 0.3):
        poles = continuous_poles(plant, design.K)
        assert (-poles.real / abs(poles)).min() > damping
