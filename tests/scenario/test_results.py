"""Results can be stored, printed anywhere and shown in a notebook."""

import pickle
import threading
from xml.etree import ElementTree

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.risk.guarantee import rounded_up
from ctrlrobust.scenario import draw_samples, validate
from tests.scenario.problems import BAND

LAG = control.ss(-1, 1, 1, 0, inputs="valve")


def locked(lock):
    def sampler(rng):
        with lock:
            return control.ss(rng.uniform(0, 2), 1, 1, 0)

    return sampler


PLANTS = {
    "lambda": lambda rng: control.ss(LAG.A + rng.random(), LAG.B, LAG.C, 0, inputs="valve"),
    "lock": locked(threading.Lock()),
    "recorded": [control.ss(a, 1, 1, 0, inputs="valve") for a in np.linspace(0, 1, 80)],
    "model": cr.ss(cr.Parameter("a", 0, 1), 1, 1, 0),
}


@pytest.mark.parametrize("method", ["direct", "lmi"])
@pytest.mark.parametrize("kind", PLANTS)
def test_designs_and_validations_pickle_with_their_plants(kind, method):
    design = cr.scenario_feedback(PLANTS[kind], 1, 1, method=method, epsilon=0.3, beta=0.1, rng=0)
    for result in design, validate(design, PLANTS[kind], samples=10, rng=0):
        stored = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
        assert repr(stored) == repr(result)
        assert stored.scenarios[-1].A == result.scenarios[-1].A
        assert stored.scenarios[-1].input_labels == result.scenarios[-1].input_labels


def test_every_result_prints_in_ascii_and_shows_its_risk_in_a_table():
    y = np.random.default_rng(0).random(200)
    design = cr.scenario_feedback(PLANTS["recorded"], 1, 1)
    curve = BAND.tradeoff(y, discard=4)
    results = [
        design,
        validate(design, PLANTS["recorded"]),
        BAND.solve(y),
        BAND.solve_fast(y, [0.5, 0.5]),
        BAND.validate([0.5, 0.4], y),
    ]
    guarantees = [result.guarantee for result in results]
    risks = [guarantee.epsilon for guarantee in guarantees]
    pairs = zip([*results, *guarantees, curve], [*risks, *risks, curve.epsilon[-1]], strict=True)
    for result, risk in pairs:
        assert repr(pickle.loads(pickle.dumps(result))).isascii()
        assert str(result).encode("cp1252")
        assert rounded_up(risk) in ElementTree.fromstring(result._repr_html_()).itertext()


def untouchable(*_):
    pytest.fail("work began before the options were checked")


@pytest.mark.parametrize(
    "option",
    [
        {"epsilon": 2},
        {"beta": 0},
        {"discard": -1},
        {"fast": "yes"},
        {"design_samples": 0},
        {"max_evaluations": 0.5},
        {"executor": 4},
        {"progress": "no"},
        {"time_limit": -1},
    ],
    ids=lambda option: next(iter(option)),
)
def test_options_are_checked_before_any_plant_is_drawn(option):
    with pytest.raises(cr.ModelError, match=next(iter(option))):
        cr.scenario_feedback(untouchable, 1, 1, **option)


def test_a_test_too_large_for_memory_is_refused_before_the_design():
    drawn = []

    def sampler(rng):
        drawn.append(rng.random())
        return control.ss(drawn[-1], 1, 1, 0)

    with pytest.raises(cr.CtrlRobustError, match="larger epsilon"):
        cr.scenario_feedback(sampler, 1, 1, epsilon=1e-12, rng=0)
    assert len(drawn) <= 2


def test_programs_check_their_options_first():
    program = cr.scenario.ScenarioProgram([0, 1], untouchable)
    with pytest.raises(cr.ModelError, match="progress"):
        program.solve(np.zeros(9), progress="no")
    with pytest.raises(cr.ModelError, match="at least discard"):
        program.solve(np.zeros(4), discard=3, method="minmax")
    with pytest.raises(cr.ModelError, match="progress"):
        draw_samples(untouchable, 9, progress="no")
