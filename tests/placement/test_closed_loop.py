"""Placement by the LQR, Kalman and LQG costs, against enumeration with SciPy."""

import pickle
from itertools import combinations, product

import control
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ctrlrobust as cr
from ctrlrobust.linalg.riccati_doubling import solve_by_doubling
from ctrlrobust.placement import (
    Forbid,
    Quota,
    Require,
    TerminalLimit,
    closed_loop,
    place_actuators_and_sensors,
    place_links,
)
from ctrlrobust.placement.candidates import SingleInputs
from ctrlrobust.placement.regulator import Regulator
from tests.placement.oracles import (
    beam,
    building,
    in_units,
    lqg_cost,
    lqr_cost,
    meets,
    random_constraints,
    random_plant,
    riccati,
)

PLACES = np.arange(1, 20) / 20
BOTH_TIMES = pytest.mark.parametrize("dt", [0, 0.1])


@pytest.fixture(params=["enumeration", "search"])
def route(request, monkeypatch):
    if request.param == "search":
        monkeypatch.setattr(closed_loop, "_MOST_LISTED", 0)
        monkeypatch.setattr(closed_loop, "_MOST_STARTS", 6)
    return request.param


def unstable(rng, states, inputs, outputs=2, dt=0):
    sys = random_plant(rng, states, inputs, outputs, dt)
    return control.ss(1.3 * sys.A if dt else sys.A + 0.6 * np.eye(states), sys.B, sys.C, 0, dt)


def seeded_problem(seed):
    """Stable or not, in either time base, with weak or strong actuators, and several plants."""
    rng = np.random.default_rng(seed)
    n, m, count, dt = rng.integers(4, 10), rng.integers(7, 10), 2 + seed % 2, [0, 0, 1][seed % 3]
    first = (unstable if seed % 5 < 2 else random_plant)(rng, n, m, dt=dt)
    other = control.ss(first.A, first.B * rng.uniform(0.2, 1.5, m), first.C, 0, dt)
    root = rng.standard_normal((n, n))
    options = {
        "weight": root @ root.T,
        "effort": 10 ** (rng.uniform(-2, 1) + rng.uniform(0, 0.5, m)),
        "disturbance": rng.standard_normal((n, rng.integers(1, n))),
        "constraints": random_constraints(rng, m, count) if seed % 4 == 3 else [],
        "across": "worst" if seed % 12 < 6 else "mean",
    }
    return [first, other] if seed % 6 == 5 or seed % 7 == 0 else [first], count, options


def test_fifty_problems_are_solved_within_half_a_percent_and_no_bound_is_false(monkeypatch):
    for seed in range(50):
        plants, count, options = seeded_problem(seed)
        weights = options["weight"], options["effort"], options["disturbance"]
        combine = max if options["across"] == "worst" else np.mean
        costs = {
            chosen: combine([lqr_cost(sys, chosen, *weights) for sys in plants])
            for chosen in combinations(range(plants[0].ninputs), count)
            if meets(chosen, options["constraints"])
        }
        if not costs:
            with pytest.raises(cr.InfeasibleError):
                cr.place_actuators(plants, count, metric="lqr", **options)
            continue
        best = min(costs.values())
        exact = cr.place_actuators(plants, count, metric="lqr", **options)
        assert exact.optimal
        assert [exact.objective, exact.bound, costs[*exact.selected]] == pytest.approx([best] * 3)
        if seed % 8 != 3 and seed % 21:  # benchmarks/ holds the search to fifty larger problems
            continue
        with monkeypatch.context() as patch:
            patch.setattr(closed_loop, "_MOST_LISTED", 0)
            found = cr.place_actuators(plants, count, metric="lqr", **options)
        assert found.objective == pytest.approx(costs[*found.selected])
        assert 0 < found.bound <= best * (1 + 1e-8)
        assert not found.optimal or found.objective == pytest.approx(best)
        assert found.objective <= 1.005 * best


def test_the_building_gets_floors_0_10_and_15():
    found = cr.place_actuators(building(), 3, metric="lqr", weight=1, effort=0.01, disturbance=1)
    assert found.selected.tolist() == [0, 10, 15]
    assert found.objective == pytest.approx(3363.47, abs=0.01)
    assert 0.6 * found.objective < found.bound < found.objective
    assert not found.optimal
    assert np.trace(control.lqr(found.system, np.eye(40), 0.01 * np.eye(3))[1]) == pytest.approx(
        found.objective
    )


def test_weak_actuators_are_proved_optimal_without_trying_them_all():
    found = cr.place_actuators(building(), 3, metric="lqr", effort=1e4)
    assert (found.optimal, found.solved_by) == (True, "greedy")


@BOTH_TIMES
def test_the_kalman_metric_is_the_error_of_the_filter(dt, route):
    rng = np.random.default_rng(1)
    sys, E, Q = unstable(rng, 5, 2, 7, dt), rng.standard_normal((5, 2)), np.diag([1.0, 0, 2, 0, 3])
    noise = rng.uniform(0.1, 1, 7)

    def error(rows):
        V = np.diag(noise[list(rows)])
        estimate = control.dlqe if dt else control.lqe
        return np.vdot(Q, estimate(sys.A, E, sys.C[list(rows)], np.eye(2), V)[1])

    best = min(combinations(range(7), 2), key=error)
    found = cr.place_sensors(sys, 2, metric="kalman", weight=Q, noise=noise, disturbance=E)
    assert (tuple(found.selected), found.objective) == (best, pytest.approx(error(best)))
    assert found.system.shape == (2, 2)
    through_inputs = control.ss(sys.A, E, sys.C, 0, dt)
    same = cr.place_sensors(
        through_inputs, 2, metric="kalman", weight=Q, noise=noise, input_weight=1
    )
    assert same.objective == pytest.approx(found.objective)


@BOTH_TIMES
def test_links_with_terminal_limits(dt, route):
    sys, limit = unstable(np.random.default_rng(2), 5, 5, dt=dt), [TerminalLimit(1)]
    efforts = np.linspace(0.1, 1, 10)
    found = place_links(sys, 2, metric="lqr", effort=efforts, constraints=limit)
    i, j = found.candidate_pairs.T
    expanded = control.ss(sys.A, sys.B[:, i] - sys.B[:, j], sys.C, 0, dt)
    allowed = (c for c in combinations(range(10), 2) if meets(c, limit, found.candidate_pairs))
    best = min(lqr_cost(expanded, chosen, efforts=efforts) for chosen in allowed)
    assert found.objective == pytest.approx(best)
    assert found.bound <= best * (1 + 1e-8)


def test_groups_take_a_weight_that_couples_their_own_inputs(route):
    sys, groups = unstable(np.random.default_rng(3), 5, 7), [[0, 3], [1], [2, 4, 5], [6]]
    R = np.diag(np.linspace(0.5, 2, 7))
    R[0, 3] = R[3, 0] = 0.6

    def cost(chosen):
        columns = [column for k in chosen for column in groups[k]]
        return np.trace(
            riccati(sys.A, sys.B[:, columns], np.eye(5), R[np.ix_(columns, columns)], 0)[0]
        )

    found = cr.place_actuators(
        sys, 2, metric="lqr", groups=groups, effort=R, constraints=Require([0])
    )
    assert found.objective == pytest.approx(min(cost([0, k]) for k in (1, 2, 3)))
    each = cr.place_actuators(
        sys, 1, metric="lqr", groups=groups, effort=[1, 2, 3, 4], constraints=Require([2])
    )
    assert each.objective == pytest.approx(lqr_cost(sys, groups[2], efforts=3))


@BOTH_TIMES
def test_each_unstable_mode_gets_its_actuator(dt, route):
    poles = np.array([1.0, -1, 0, -2, 0.5, -3, -0.1, -0.2])
    sys = control.ss(np.diag(np.exp(poles * dt) if dt else poles), np.eye(8), np.eye(8), 0, dt)
    assert cr.place_actuators(sys, 3, metric="lqr").selected.tolist() == [0, 2, 4]
    error = cr.InfeasibleError if route == "enumeration" else cr.InconclusiveError
    with pytest.raises(error, match=r"leaves the mode at .* uncontrollable"):
        cr.place_actuators(sys, 2, metric="lqr")
    with pytest.raises(cr.InfeasibleError, match=r"all allowed candidates .* unobservable"):
        cr.place_sensors(sys, 4, metric="kalman", constraints=Forbid([0]))


def test_an_unstable_mode_that_is_not_weighed_is_still_stabilised():
    sys, Q = (
        control.ss(np.diag([1.0, -1]), [[1, 2, 0], [1, 0.1, 9]], np.eye(2), 0),
        np.diag([0.0, 1]),
    )
    found = cr.place_actuators(sys, 1, metric="lqr", weight=Q)
    assert found.objective == pytest.approx(min(lqr_cost(sys, [i], Q) for i in range(3)))
    integrator = control.ss(np.diag([0.0, -1]), sys.B, sys.C, 0)
    with pytest.raises(cr.ModelError, match="weight does not see the mode at 0"):
        cr.place_actuators(integrator, 1, metric="lqr", weight=Q)


@BOTH_TIMES
def test_units_change_nothing(dt, route):
    rng = np.random.default_rng(4)
    sys, d, u = unstable(rng, 6, 8, dt=dt), 10 ** rng.uniform(-6, 6, 6), 10 ** rng.uniform(-5, 5, 8)
    plain = cr.place_actuators(sys, 3, metric="lqr")
    other, rate = in_units(sys, d), 1 if dt else 1e5
    other = control.ss(rate * other.A, rate * other.B * u, other.C, 0, dt)
    found = cr.place_actuators(
        other, 3, metric="lqr", weight=d**2, effort=u**2, disturbance=np.diag(1 / d)
    )
    assert found.labels == plain.labels
    assert [found.objective * rate, found.bound * rate] == pytest.approx(
        [plain.objective, plain.bound], 1e-6
    )


def test_mirror_images_tie_and_the_first_wins():
    found = cr.place_actuators(beam(PLACES), 1, metric="lqr", effort=0.01)
    assert found.selected[0] < 9
    assert found.ties.tolist() == [18 - found.selected[0]]


def test_no_time_still_gives_a_selection_and_a_bound():
    sys = random_plant(np.random.default_rng(5), 6, 12)
    hurried, best = (cr.place_actuators(sys, 3, metric="lqr", time_limit=t) for t in (0, None))
    assert 0 <= hurried.bound <= best.objective <= hurried.objective < np.inf
    both = place_actuators_and_sensors(sys, 3, 1, time_limit=0)
    assert both.bound <= place_actuators_and_sensors(sys, 3, 1).objective <= both.objective


@BOTH_TIMES
def test_slopes_and_savings_agree_with_the_riccati_equation(dt):
    sys = random_plant(np.random.default_rng(6), 6, 5, dt=dt)
    plant = Regulator(
        "sys",
        False,
        bool(dt),
        sys.A,
        sys.B,
        np.eye(6),
        np.eye(6),
        SingleInputs("abcde"),
        np.full(5, 0.5),
    )
    G = plant.authority([np.array([0])])[0]
    P, _ = riccati(sys.A, sys.B[:, :1], np.eye(6), 0.5 * np.eye(1), dt)
    for i in range(1, 5):
        weak = lqr_cost(sys, [0, i], efforts=np.where(np.arange(5), 0.5e7, 0.5))
        assert plant.slopes(G, P)[i] == pytest.approx((P.trace() - weak) * 1e7, 1e-3)
        saved = P.trace() - lqr_cost(sys, [0, i], efforts=0.5)
        assert plant.savings(G, P, np.arange(1, 5))[i - 1] == pytest.approx(saved, 1e-3)


@BOTH_TIMES
def test_doubling_matches_scipy_and_marks_what_it_cannot_solve(dt):
    sys = unstable(np.random.default_rng(7), 7, 3, dt=dt)
    columns = [sys.B[:, :1], 0 * sys.B, sys.B]
    P = solve_by_doubling(sys.A, np.array([B @ B.T for B in columns]), np.eye(7), bool(dt))
    assert np.isnan(P[1]).all()
    for k in (0, 2):
        expected = riccati(sys.A, columns[k], np.eye(7), np.eye(columns[k].shape[1]), dt)[0]
        assert_allclose(P[k], expected, atol=1e-8 * expected.max())


def test_the_beam_gets_both_at_0_6():
    both = place_actuators_and_sensors(
        beam(PLACES), 1, 1, effort=0.01, noise=0.01, disturbance=beam([0.37]).B
    )
    assert [*PLACES[both.actuators.selected], *PLACES[both.sensors.selected]] == [0.6, 0.6]
    assert (both.objective, both.optimal) == (pytest.approx(1.4905, abs=1e-4), True)
    stored = pickle.loads(pickle.dumps(both))
    assert (stored.system.shape, repr(stored)) == ((1, 1), repr(both))


@pytest.mark.parametrize(("dt", "across"), [(0, "mean"), (0.1, "worst")])
def test_the_joint_cost_is_that_of_the_lqg_loop(dt, across, route):
    rng = np.random.default_rng(8)
    first, E, Q = unstable(rng, 4, 4, 4, dt), rng.standard_normal((4, 2)), np.diag([1.0, 2, 3, 4])
    plants = [first, control.ss(first.A, first.B * [1, 0.3, 2, 0.5], first.C[::-1], 0, dt)]
    combine, quota = max if across == "worst" else np.mean, Quota([0, 1], at_most=1)
    costs = {
        (a, s): combine([lqg_cost(sys, a, s, Q, 0.1, 0.2, E) for sys in plants])
        for a, s in product(combinations(range(4), 2), combinations(range(4), 1))
        if meets(a, [quota])
    }
    both = place_actuators_and_sensors(
        plants,
        2,
        1,
        weight=Q,
        effort=0.1,
        noise=0.2,
        disturbance=E,
        actuator_constraints=quota,
        across=across,
    )
    chosen = tuple(both.actuators.selected), tuple(both.sensors.selected)
    assert both.objective == pytest.approx(costs[chosen])
    assert both.objective == pytest.approx(min(costs.values()), 0.005)
    assert both.bound <= min(costs.values()) * (1 + 1e-8)
    assert both.optimal == (route == "enumeration")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "kalman"}, "metric"),
        ({"metric": "trace", "effort": 1}, 'effort applies to metric="lqr"'),
        ({"horizon": 1}, "horizon applies to the Gramian"),
        ({"regularization": 1}, "regularization applies"),
        ({"method": "dual"}, "adds up"),
        ({"effort": [1, 0, 1]}, "effort must be positive, but 'u.1.' has 0"),
        ({"effort": [1, 1, 1, 1]}, "length 3"),
        ({"effort": scipy.linalg.hilbert(3)}, "must not couple"),
        ({"disturbance": np.ones((3, 1))}, "disturbance must have shape"),
        ({"weight": 0}, "weight is zero"),
        ({"samples": 5}, "samples applies"),
    ],
)
def test_bad_options_are_named(options, message):
    sys = random_plant(np.random.default_rng(0), 4, 3)
    with pytest.raises(cr.ModelError, match=message):
        cr.place_actuators(sys, 2, **{"metric": "lqr"} | options)
