"""The forms that plants come in, and what is said of faulty ones."""

import re

import control
import numpy as np
import pytest
import scipy.sparse

import ctrlrobust as cr
from ctrlrobust.scenario import validate

from .families import first_order, pendulum, record, two_masses

LOOSE = {"epsilon": 0.3, "beta": 0.05, "rng": 0}
METHODS = [{"method": "direct"}, {"method": "lmi"}, {"method": "lmi", "fast": True}]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("Q", [np.eye(2), np.diag([1, 0])])
def test_too_few_plants_says_exactly_how_many_are_needed(method, Q):
    plants = record(pendulum, 60)
    with pytest.raises(cr.ModelError, match="only 9") as caught:
        cr.scenario_feedback(plants[:9], Q, 1, **method, **LOOSE)
    needed = int(re.search(r"At least (\d+)", str(caught.value))[1])
    with pytest.raises(cr.ModelError, match=f"At least {needed} "):
        cr.scenario_feedback(plants[: needed - 1], Q, 1, **method, **LOOSE)
    assert cr.scenario_feedback(plants[:needed], Q, 1, **method, **LOOSE).guarantee.epsilon == 0.3


FAULTS = [
    (control.ss(-np.eye(2), np.ones((2, 1)), np.ones((1, 2)), 0), "2 states"),
    (control.ss(0.5, [[1, 1]], 1, 0), "2 inputs"),
    (control.ss(0.5, 1, 1, 0, 0.1), "dt=0.1"),
    (control.ss(np.nan, 1, 1, 0), "NaN"),
    (None, "NoneType"),
]


@pytest.mark.parametrize(("faulty", "cause"), FAULTS)
def test_a_faulty_scenario_is_named(faulty, cause):
    plants = record(first_order, 40)
    plants[17] = faulty
    with pytest.raises(cr.ModelError, match=f"scenario 17.*{cause}"):
        cr.scenario_feedback(plants, 1, 1)
    with pytest.raises(cr.ModelError, match=rf"scenario \d+.*{cause}"):
        cr.scenario_feedback(
            lambda rng: faulty if rng.uniform() < 0.1 else first_order(rng), 1, 1, rng=0
        )


def test_a_sampler_that_raises_is_named_with_its_cause():
    def fragile(rng):
        return first_order(rng) if rng.uniform() > 0.05 else 1 / 0

    with pytest.raises(cr.ModelError, match=r"scenario \d+ with ZeroDivisionError") as caught:
        cr.scenario_feedback(fragile, 1, 1, rng=0)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("method", METHODS)
def test_repeated_plants_earn_a_warning(method):
    plants = record(first_order, 40)
    plants[31] = plants[4]
    with pytest.warns(
        cr.CtrlRobustWarning, match="scenario 31 is identical to scenario 4"
    ) as caught:
        cr.scenario_feedback(plants, 1, 1, **method)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("partly", [False, True])
def test_a_sampler_that_ignores_rng_earns_a_warning_and_its_plants_are_kept(partly):
    own = np.random.default_rng(5)

    def sampler(rng):
        return control.ss(own.uniform(), rng.uniform(1, 2) if partly else 1, 1, 0)

    with pytest.warns(cr.CtrlRobustWarning, match="ignores the rng"):
        design = cr.scenario_feedback(sampler, 1, 1, **LOOSE)
    np.testing.assert_allclose(validate(design, design.held_out).costs, design.costs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_a_sound_call_is_silent_repeatable_and_changes_nothing(method, capsys):
    Q, state = np.eye(2), np.random.get_state()[1].copy()  # noqa: NPY002

    def sampler(rng):
        return pendulum(rng.spawn(1)[0])

    first, again, other = (
        cr.scenario_feedback(sampler, Q, 1, **method, **LOOSE | {"rng": rng})
        for rng in (3, np.random.default_rng(3), 4)
    )
    assert np.array_equal(first.K, again.K)
    assert first.cost == again.cost != other.cost
    assert np.array_equal(Q, np.eye(2))
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert capsys.readouterr() == ("", "")


def test_progress_shows_when_asked_for(capsys):
    cr.scenario_feedback(first_order, 1, 1, progress=True, **LOOSE)
    assert "Optimising" in capsys.readouterr().err


NOMINAL = control.ss([[0, 1], [2, 0]], [[0], [1]], [[1, 0]], 0)


@pytest.mark.parametrize("method", ["direct", "lmi"])
@pytest.mark.parametrize(
    "plants",
    [
        cr.UncertainSystem.from_intervals(NOMINAL, [[0, 0], [0.5, 0.1]]),
        cr.PolytopicSystem(record(pendulum, 3)),
        lambda rng: control.tf([1], [1, rng.uniform(), -1]),
        lambda rng: (scipy.sparse.csr_array([[0, 1], [rng.integers(10**6), 0]]), [[0], [10**6]]),
        lambda rng: control.ss([[1, 1], [0, rng.uniform(1, 1.1)]], [[0], [1]], [[1, 0]], 0, True),
    ],
)
def test_every_form_of_plant(plants, method):
    design = cr.scenario_feedback(plants, [[1, 0], [0, 2]], [[1]], method=method, **LOOSE)
    assert validate(design, plants, samples=100, rng=0).risk <= 0.3


@pytest.mark.parametrize("method", ["direct", "lmi"])
def test_a_mode_that_no_gain_moves_is_named(method):
    def stuck(rng):
        return np.diag([rng.uniform(), 2]), [1, 0]

    with pytest.raises(cr.InfeasibleError, match=r"scenario \d+ has an uncontrollable mode at 2,"):
        cr.scenario_feedback(stuck, 1, 1, method=method, **LOOSE)


def test_a_mode_that_the_structure_hides_is_named():
    with pytest.raises(cr.InfeasibleError, match="unobservable mode at 0"):
        cr.scenario_feedback(two_masses, 1, 1, structure=[[0, 1, 0, 1]], **LOOSE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plants": NOMINAL}, "not one StateSpace"),
        ({"plants": 3}, "not one int"),
        ({"plants": []}, "empty"),
        ({"plants": [NOMINAL]}, "At least"),
        ({"plants": [control.ss([], [], [], 2)] * 9}, "at least one state"),
        ({"Q": np.eye(3)}, "Q must have shape"),
        ({"Q": -1}, "Q must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite"),
        ({"disturbance": np.ones((3, 1))}, "disturbance must have shape"),
        ({"disturbance": [0, 0]}, "disturbance is zero"),
        ({"epsilon": 1}, "epsilon"),
        ({"beta": 0}, "beta"),
        ({"method": "lqr"}, "method"),
        ({"discard": -1}, "discard"),
        ({"decay": -1}, "decay"),
        ({"damping": 1}, "damping"),
        ({"structure": [[1], [1]]}, "structure must have shape"),
        ({"structure": [[2, 1]]}, "only True"),
        ({"structure": [[0, 0]]}, "no entry"),
        ({"structure": [[1, 0]], "initial": [[1, 1]]}, r"not at \[0, 1\]"),
        ({"structure": [[1, 0]], "method": "lmi"}, 'structure needs method="direct"'),
        ({"output_feedback": True, "method": "lmi"}, "output_feedback needs"),
        ({"fast": True}, "fast=True is for"),
        ({"fast": True, "method": "lmi", "discard": 2}, "cannot discard"),
        ({"design_samples": 9, "method": "lmi"}, "design_samples needs"),
        ({"design_samples": 10**12}, "GB"),
        ({"executor": 4}, "executor"),
        ({"rng": "seed"}, "rng"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(cr.ModelError, match=message):
        cr.scenario_feedback(**{"plants": pendulum, "Q": 1, "R": 1} | options)


@pytest.mark.parametrize("output_feedback", [False, True])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_closed_loop_agrees_with_python_control(output_feedback, dt):
    def sampler(rng):
        A = np.diag(rng.uniform(0.1, 0.5, 2)) * (1 if dt else -1)
        names = {"inputs": "valve", "outputs": ["level", "flow"], "states": ["x", "y"]}
        return control.ss(A, [[1], [2]], [[1, 0], [1, 1]], [[0.3], [0.1]], dt, **names)

    design = cr.scenario_feedback(sampler, 1, 1, output_feedback=output_feedback, **LOOSE)
    sys = design.held_out[-1]
    closed = design.closed_loop(sys)
    if output_feedback:
        expected = control.feedback(sys, design.K)
    else:
        both = control.ss(
            sys.A, sys.B, np.vstack([sys.C, np.eye(2)]), np.vstack([sys.D, 0 * sys.B]), dt
        )
        expected = control.feedback(both, np.hstack([np.zeros((1, 2)), design.K]))[:2, :]
    np.testing.assert_allclose(closed(2j), expected(2j))
    assert (closed.dt, closed.input_labels, closed.state_labels) == (dt, ["valve"], ["x", "y"])
    with pytest.raises(cr.ModelError, match="sys has 1 states"):
        design.closed_loop(control.ss(-1, 1, 1, 0))


def test_more_plants_than_could_ever_be_checked_are_refused():
    with pytest.raises(cr.ModelError, match=r"GB.*larger epsilon"):
        cr.scenario.validate(2, first_order, samples=10**13)
    with pytest.raises(cr.ModelError, match=r"GB.*larger epsilon"):
        cr.scenario_feedback(first_order, 1, 1, epsilon=1e-12, design_samples=20)
