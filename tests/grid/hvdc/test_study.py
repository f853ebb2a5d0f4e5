"""The study's claims, checked on grids that are rebuilt from the reported physical figures."""

import itertools
import json
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.linalg

import ctrlrobust as cr
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.grid import hvdc_placement, load_case, swing_model
from ctrlrobust.grid.hvdc.comparison import pulse_responses
from ctrlrobust.grid.hvdc.gains import critical_gains
from ctrlrobust.grid.links.plants import uncertain_inertia
from tests.grid.hvdc.studies import QUICK, hvdc_study
from tests.grid.textbook_links import distance, least_damping, recorded_poles


def poles_with_links(study, model, delay):
    return recorded_poles(study.to_dict(), model.linear.system(), delay)


def swings(poles):
    return poles[(poles.imag > 0) & (abs(poles) < 12)]


def test_the_recorded_controllers_give_the_closed_loop(new_england):
    model, verdict = new_england.model, new_england.damping
    expected = poles_with_links(new_england, model, verdict.delay)
    assert distance(swings(expected), new_england.closed_loop.poles()) < 1e-5
    assert verdict.closed_loop == pytest.approx(least_damping(expected), abs=1e-5)
    assert verdict.open_loop == pytest.approx(least_damping(model.system.poles()))
    assert all(link.gain > 0 for link in new_england.links)
    assert new_england.closed_loop.state_labels[:19] == model.system.state_labels


def test_the_guarantee_holds_on_fresh_grids(new_england):
    rng, dampings = np.random.default_rng(1), []
    for _ in range(150):
        H, D = [[5], [2]] * rng.uniform(0.7, 1.3, (2, 10))
        model = swing_model(load_case("case39", machines={"H": H, "D": D}))
        poles = poles_with_links(new_england, model, rng.uniform(0, 0.1, 3))
        assert poles.real.max() < 0
        dampings.append(least_damping(poles))
    guarantee, promised = new_england.design.guarantee, new_england.damping.guaranteed
    assert (1 - guarantee.epsilon) ** guarantee.samples <= guarantee.beta <= 1e-6
    assert np.mean(np.array(dampings) < promised) <= guarantee.epsilon <= 0.05
    assert min(dampings) < promised + 0.005


def test_both_costs_are_over_the_same_scenarios(new_england):
    assert "750 MW on a link" in new_england.assumptions[-1]
    model, design, costs = new_england.model, new_england.design, []
    for plant in design.held_out:
        extra = plant.nstates - model.order
        E, Q = np.pad(model.disturbance, ((0, extra), (0, 0))), np.pad(model.weight, (0, extra))
        for F in (0 * plant.C, design.K @ plant.C):
            weight = Q + F.T @ F * (100 / 750) ** 2
            P = scipy.linalg.solve_continuous_lyapunov((plant.A - plant.B @ F).T, -weight)
            costs.append(np.trace(E.T @ P @ E))
    assert (new_england.open_loop_cost, design.cost) == pytest.approx(
        (max(costs[::2]), max(costs[1::2]))
    )
    assert design.cost < 0.7 * new_england.open_loop_cost


def test_without_uncertainty_no_nearby_gain_costs_less():
    study = hvdc_study("case14", 2, inertia=0, damping=0, delay=0.05, power_scale=200, **QUICK)
    plant, model = study.design.held_out[0], study.model
    extra = plant.nstates - model.order
    E, Q = np.pad(model.disturbance, ((0, extra), (0, 0))), np.pad(model.weight, (0, extra))

    def cost(K):
        F = K @ plant.C
        weight = Q + F.T @ F * (100 / 200) ** 2
        P = scipy.linalg.solve_continuous_lyapunov((plant.A - plant.B @ F).T, -weight)
        return np.trace(E.T @ P @ E)

    assert cost(study.design.K) == pytest.approx(study.design.cost)
    for factors in [(0.8, 1), (1.25, 1), (1, 0.8), (1, 1.25)]:
        assert cost(study.design.K * factors) > study.design.cost


def test_the_critical_gain_takes_all_of_a_mode_s_damping():
    """It limits the gains of a grid that is too large for many samples."""
    plants = hvdc_study("case39", 2, delay=0.12, **QUICK).design.held_out
    negative, positive = critical_gains(plants.plants, plants.seeds[0])
    plant = plants[0]
    before = np.linalg.eigvals(plant.A)
    before = before[(before.imag > 0) & (before.real > -1)]
    assert negative.max() < 0 < positive.min()
    for gains in (*np.diag(negative), *np.diag(positive)):
        after = np.linalg.eigvals(plant.A - 1e-7 * plant.B @ np.diag(gains) @ plant.C)
        after = after[np.abs(before[:, None] - after).argmin(axis=1)]
        assert 1e7 * ((after - before).real / -before.real).max() == pytest.approx(1, rel=0.01)


def test_a_large_grid_says_that_its_cost_without_links_may_be_higher(data):
    case = data / "matpower" / "pglib_opf_case240_pserc.m"
    study = hvdc_study(case, 1, network="lossless", **QUICK)
    assert study.design.cost < study.open_loop_cost
    assert "worst-case cost is at least" in " ".join(str(study).split())


def test_the_uncertainty_is_the_relative_change_of_inertia(new_england):
    model, deltas = new_england.model, np.linspace(-0.6, 0.9, 10)
    heavier = swing_model(load_case("case39", machines={"H": 5 * (1 + deltas)}))
    expected = poles_with_links(new_england, heavier, new_england.damping.delay)
    perturbed = uncertain_inertia(model, new_england.closed_loop).at(deltas)
    assert distance(swings(expected), perturbed.poles()) < 1e-4


def test_the_margins_are_certified_and_hold_at_the_corners(new_england):
    varying, constant = new_england.radius, new_england.constant_radius
    assert varying.certificate.verify()
    assert constant.certificate.verify()
    assert 0.005 < varying.lower < constant.lower / 5
    A, P = new_england.closed_loop.A, varying.certificate.P
    rows = np.zeros((len(A), 1))
    for signs in np.random.default_rng(0).choice([-1, 1], (200, 10)):
        rows[new_england.model.speeds, 0] = signs
        assert np.linalg.eigvals(A / (1 + constant.lower * rows)).real.max() < 0
        rate = P @ (A / (1 + varying.lower * rows))
        assert scipy.linalg.eigvalsh(rate + rate.T, P).max() < 0
    assert all(link.margins.delay > 0.1 and link.margins.gain > 1 for link in new_england.links)


def test_the_margin_for_constant_inertia_is_sharp(new_england):
    constant, rows = new_england.constant_radius, np.ones((new_england.closed_loop.nstates, 1))
    rows[new_england.model.speeds, 0] += np.ravel(constant.perturbation)
    assert np.linalg.eigvals(new_england.closed_loop.A / rows).real.max() > 0
    assert abs(rows - 1).max() == pytest.approx(constant.upper)
    assert constant.upper < 1.02 * constant.lower


def test_each_mode_is_followed_as_the_gains_rise(new_england):
    links, grid = new_england.links, new_england.model.linear
    pairs, gains = [(k.from_bus, k.to_bus) for k in links], np.diag([k.gain for k in links])
    plant = new_england.link_model.plant(grid, pairs, new_england.damping.delay)
    followed = np.array([shift.before.eigenvalue for shift in new_england.modes])
    for step in np.linspace(0, 1, 400) ** 2:
        poles = np.linalg.eigvals(plant.A - step * plant.B @ gains @ plant.C)
        followed = poles[np.abs(followed[:, None] - poles).argmin(axis=1)]
    assert [shift.eigenvalue for shift in new_england.modes] == pytest.approx(list(followed))
    inter_area = [shift for shift in new_england.modes if shift.before.inter_area]
    assert min(shift.damping / shift.before.damping for shift in inter_area) > 2


def test_a_classical_study_says_first_that_its_damping_only_ranks(new_england):
    opening = " ".join(str(new_england).split()[:60])
    assert "On the classical model, the criterion" in opening
    assert "only rank" in opening


def test_a_link_without_dynamics_is_allowed():
    study = hvdc_study("case9", 1, pll=0, converter_lag=0, delay=0, epsilon=0.3, margins=False)
    assert study.to_dict()["link_model"] == {"pll": 0, "converter_lag": 0, "delay": [0, 0]}
    assert study.design.cost < study.open_loop_cost


def test_the_response_starts_from_the_pulse_and_decays_faster(new_england):
    model, times = new_england.model, np.linspace(0, 10, 500)
    bus, before, after = pulse_responses(model, new_england.closed_loop.A, times)
    share = model.machines.rating[model.machines.bus == bus][0] / model.machines.rating.sum()
    assert before[0] == after[0] == pytest.approx(60 * 0.5 * 0.1 / (2 * 5) * (1 - share))
    assert np.abs(after[250:]).max() < np.abs(before[250:]).max() / 3


def test_the_seed_alone_fixes_the_result():
    with ThreadPoolExecutor(2) as pool:
        first, second = (
            hvdc_study("case9", 1, loading=0.1, outages=0.2, executor=executor, **QUICK)
            for executor in (None, pool)
        )
    assert first.to_dict() == second.to_dict()
    assert json.loads(json.dumps(first.to_dict(), allow_nan=False)) == first.to_dict()
    assert "one of 6 branches is open" in " ".join(first.assumptions)


def test_no_time_for_a_margin_claims_nothing_unproved(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: 1e-6 * next(ticks))
    study = hvdc_study("case14", 2, epsilon=0.3, rng=0, time_limit=0)
    assert study.design.converged
    assert not study.constant_radius.converged
    assert study.constant_radius.lower >= study.radius.lower
    assert study.constant_radius.certificate.verify()
    assert "the search stopped early" in " ".join(str(study).split())


def test_a_search_that_runs_out_of_time_says_so(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: 100.0 * next(ticks))
    study = partial(cr.grid.hvdc_study, "two_area", 1, min_damping=0.05, **QUICK)
    assert "ran out of time" in " ".join(str(study(time_limit=60)).split())
    assert study().design.converged  # by default the clock has no say


def test_a_larger_bundled_case_runs():
    study = hvdc_study("case118", 3, rng=0, epsilon=0.5, beta=1e-3, margins=False)
    assert study.design.cost < study.open_loop_cost
    assert study.closed_loop.poles().real.max() < 0


def test_a_lone_machine_is_refused():
    case = load_case("case9", machines={"H": [5, 0, 0]})
    with pytest.raises(ModelError, match="no other to swing against"):
        hvdc_study(case, 1, candidates=[(5, 9)])


def test_a_grid_without_uncertainty_raises_no_warning():
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="control")
        study = hvdc_study("case9", 1, inertia=0, damping=0, **QUICK)
    assert study.design.cost < study.open_loop_cost


def test_a_failed_design_is_explained_in_the_grid_s_terms():
    """With hardly any D the losses feed a swing, and a link on one line cannot reach them all."""
    case = load_case("case39", machines={"D": 0.02})
    with pytest.raises(InconclusiveError, match=r"Without links, \d+ of 30 .* machines at bus"):
        hvdc_study(case, 1, damping=1, delay=0.3, **QUICK)


def test_a_terminal_at_a_small_machine_is_pointed_out(new_england):
    case = load_case("case9", machines={"rating": [400, 400, 50], "H": [5, 5, 1]})
    case.gen[2, 1] = 20
    assert "bus 3 has 50 MVA" in " ".join(str(hvdc_placement(case, 1, candidates=[(1, 3)])).split())
    assert "small machines" not in " ".join(str(new_england).split())


def test_gains_that_are_too_high_for_some_delays_raise_the_risk():
    (link,) = hvdc_placement("case9", 1).to_dict()["links"]
    design = {"links": [link | {"gain": 1500}]}
    study = hvdc_study("case9", design=design, delay=(0, 0.2), margins=False, epsilon=0.1, rng=0)
    guarantee = study.design.guarantee
    assert 0.1 * guarantee.samples < study.damping.unstable_samples
    assert study.damping.unstable_samples < guarantee.epsilon * guarantee.samples
    assert not study.damping.met
    assert "the risk is higher than was asked for" in " ".join(str(study).split())
    assert "a shorter delay" in study.damping.explanation[-1]


def test_the_goal_is_chosen_apart_from_the_criterion():
    for_cost = hvdc_study("two_area", 1, goal="cost", min_damping=0.08, **QUICK)
    assert for_cost.links == hvdc_study("two_area", 1, **QUICK).links
    assert (for_cost.damping.required, for_cost.links[0].stages) == (0.08, ())
    for_damping = hvdc_placement("two_area", 1, goal="damping")
    assert for_damping.links == hvdc_placement("two_area", 1, min_damping=0.05).links
    with pytest.raises(ModelError, match="goal"):
        hvdc_placement("two_area", 1, goal="speed")


def test_the_spreads_have_two_names():
    study = hvdc_study("case9", 1, inertia_spread=0.05, damping_spread=0.1, **QUICK)
    assert (study.uncertainty["inertia"], study.uncertainty["damping"]) == (0.05, 0.1)
    with pytest.raises(ModelError, match="same option"):
        hvdc_study("case9", 1, inertia_spread=0.05, inertia=0.1)


def test_a_drawn_seed_is_recorded_and_repeats_the_study():
    first = hvdc_study("case9", 1, **QUICK | {"rng": None})
    again = hvdc_study("case9", 1, **QUICK | {"rng": first.provenance["seed"]})
    assert first.to_dict() == again.to_dict()
