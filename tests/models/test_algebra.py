"""Block diagrams of uncertain systems, against frequency responses combined by hand."""

import operator
import pickle

import control
import numpy as np
import pytest
from numpy.linalg import inv

import ctrlrobust as cr
from ctrlrobust import ModelError

s, POINT = control.tf("s"), 0.3 + 1.1j
k, tau = cr.Parameter("k", 1, 3), cr.Parameter("tau", 1, 2, 1.2)
delta, square = cr.Dynamics("delta"), cr.Dynamics("square", (2, 2))
VALUES = {
    "k": 2.6,
    "tau": 1.1,
    "delta": control.tf([1, -2], [2, 3]),
    "square": control.ss(-1, [[1, 2]], [[0.1], [0.3]], [[0, 0.2], [0.1, 0]]),
    "wide": control.ss(-2, [[1, 2]], 0.4, [[0.2, 0.1]]),
}
WEIGHT = control.tf([0.2, 0.1], [1, 2])
LEAD = cr.tf([k, 1], [tau, 1]) * (1 + WEIGHT * delta)
MIXER = control.ss(-np.eye(2), [[1, 2], [0, 1]], [[1, 0], [3, 1]], [[1, 0.5], [0, 2]])
MIMO = cr.append(LEAD, k) * MIXER * (np.eye(2) + WEIGHT * square)
SCALARS = [2, np.float64(0.5), k, k / tau, LEAD, (s + 1) / (s + 3), control.ss(-1, 1, 2, 3)]
MATRICES = [np.array([[1, 2], [0, 3]]), [[k, 1], [0, tau]], MIXER, control.tf(MIXER), MIMO]


def response(value, point=POINT):
    if isinstance(value, control.LTI):
        return value(point, squeeze=False)
    system = cr.ss(value)
    known = {block.name: VALUES[block.name] for block in system.blocks}
    return system.at(known)(point, squeeze=False)


def test_values_are_substituted():
    expected = (2.6 * POINT + 1) / (1.1 * POINT + 1) * (1 + WEIGHT(POINT) * VALUES["delta"](POINT))
    assert response(LEAD) == pytest.approx(expected)


@pytest.mark.parametrize("other", SCALARS + MATRICES)
@pytest.mark.parametrize("system", [LEAD, MIMO])
def test_every_operator_takes_every_operand_on_either_side(system, other):
    for left, right in (system, other), (other, system):
        L, R = response(left), response(right)
        times = operator.matmul if L.shape == R.shape else operator.mul
        assert response(left + right) == pytest.approx(L + R)
        assert response(left - right) == pytest.approx(L - R)
        assert response(left * right) == pytest.approx(times(L, R))
        assert response(left / right) == pytest.approx(times(L, inv(R)))


@pytest.mark.parametrize("other", SCALARS[2:] + MATRICES)
def test_feedback(other):
    G, K = response(MIMO), response(other)
    K = K * np.eye(2) if K.size == 1 else K
    assert response(MIMO.feedback(other)) == pytest.approx(G @ inv(np.eye(2) + K @ G))
    assert response(cr.feedback(other, MIMO, 1)) == pytest.approx(K @ inv(np.eye(2) - G @ K))


def test_python_controls_own_functions_work():
    G, K = response(LEAD), response(WEIGHT)
    assert response(control.feedback(LEAD, WEIGHT)) == pytest.approx(G / (1 + G * K))
    assert response(control.series(WEIGHT, LEAD)) == pytest.approx(G * K)
    assert response(control.parallel(LEAD, WEIGHT)) == pytest.approx(G + K)
    assert control.append(LEAD, WEIGHT).shape == (2, 2)
    assert response(LEAD**-2) == pytest.approx(G**-2)
    assert response(MIMO[1, :]) == pytest.approx(response(MIMO)[1:])


PID = 2 + 1 / s + 0.5 * s
PLANTS = [
    cr.tf(k, [tau, 1, 1]),
    k * cr.ss([[0, 1], [-tau, -1]], [0, 1], [1, 0]),
    (1 + WEIGHT * delta) * cr.tf(k, [tau, 1]),
]


@pytest.mark.parametrize("plant", PLANTS)
def test_an_ideal_pid_needs_no_filter(plant):
    G, K = response(plant), PID(POINT)
    assert response(plant * PID) == pytest.approx(G * K)
    assert response(PID * plant) == pytest.approx(G * K)
    assert response(plant * (tau * s + k)) == pytest.approx(G * (1.1 * POINT + 2.6))
    assert response(plant.feedback(PID)) == pytest.approx(G / (1 + G * K))
    assert (plant * PID).nstates == plant.nstates + 1


def test_an_improper_matrix_multiplies_on_either_side():
    plant = MIMO * control.tf(1, [1, 1])
    K = control.tf([[[1, 2], [1]], [[0], [1, 2, 3]]], [[[1], [1, 1]], [[1], [1, 0]]])
    assert response(plant * K) == pytest.approx(response(plant) @ K(POINT))
    assert response(K * plant) == pytest.approx(K(POINT) @ response(plant))


def test_repetitions_that_do_nothing_are_removed():
    G, H = control.tf(1, [1, 1]), control.tf(1, [1, 2])
    wide = cr.Dynamics("wide", (1, 2))
    assert [block.shape for block in (k * G + k * H).blocks] == [(1, 1)]
    assert [block.shape for block in (G * delta + H * delta).blocks] == [(1, 1)]
    merged = wide * MIXER + wide * np.diag([1, 2])
    assert [block.shape for block in merged.blocks] == [(1, 2)]
    assert response(merged) == pytest.approx(response(wide) @ (MIXER(POINT) + np.diag([1, 2])))
    assert not (delta - delta).blocks
    assert (delta * G * delta).blocks[0].repeats == 2


def test_a_cancelled_pole_stays():
    loop = (cr.tf(k, [1, -1]) * control.tf([1, -1], [1, 1])).feedback()
    assert cr.robust_stability(loop).status == "unstable"
    assert cr.tf([1, k], [1, k]).nstates == 1


def test_blocks_built_by_hand_are_the_same_only_if_they_come_from_one_system():
    first, second = (cr.UncertainSystem.from_intervals((-1, 1), 0.5) for _ in range(2))
    assert [block.shape for block in (first * second).blocks] == [(1, 1), (1, 1)]
    copy = pickle.loads(pickle.dumps(first.closed_loop([[1]])))
    assert [block.shape for block in (first * copy).blocks] == [(2, 2)]


def test_a_parameter_of_from_parameters_is_the_parameter_of_that_name():
    plant = cr.UncertainSystem.from_parameters(lambda k: control.tf(1, [1, k]), {"k": (1, 3)})
    assert response(k * plant) == pytest.approx(2.6 / (POINT + 2.6))
    assert len((k * plant).blocks) == 1


def test_interconnect_agrees_with_python_control():
    def parts(plant):
        K = control.ss(
            MIXER.A, MIXER.B, MIXER.C, 0, inputs=["e[0]", "e[1]"], outputs=["u[0]", "u[1]"]
        )
        return [plant, K, control.summing_junction(["r", "-y"], "e", dimension=2)]

    plant = cr.ss(MIMO, inputs="u", outputs="y", name="plant")
    signals = {"inplist": "r", "outlist": ["y", "e[0]", "-plant.u[1]"], "name": "loop"}
    ours = cr.interconnect(parts(plant), **signals)
    theirs = control.interconnect(
        parts(plant.at({b.name: VALUES[b.name] for b in plant.blocks})), **signals
    )
    assert response(ours) == pytest.approx(theirs(POINT))
    assert (ours.name, ours.output_labels) == ("loop", theirs.output_labels)
    assert ours.state_labels[0] == "plant_x[0]"


def test_interconnect_solves_an_algebraic_loop():
    parts = [cr.ss(LEAD, inputs="e", outputs="y"), control.summing_junction(["r", "-y"], "e")]
    loop = cr.interconnect(parts, inputs="r", outputs=["y", "e"])
    G = response(LEAD).item()
    assert response(loop["e", "r"]) == pytest.approx(1 / (1 + G))


def test_an_uncertain_controller_closes_chosen_signals():
    known = MIMO.closed_loop(
        LEAD.at({"k": 2.6, "tau": 1.1, "delta": VALUES["delta"]}), inputs=1, outputs=0
    )
    assert response(MIMO.closed_loop(LEAD, inputs=1, outputs=0)) == pytest.approx(response(known))


@pytest.mark.parametrize("prewarp", [None, 3.0])
def test_tustins_rule_holds_for_every_plant(prewarp):
    plant = cr.ss(cr.tf([k, 1], [tau, 1, k]), inputs="force")
    digital = plant.discretize(0.1, prewarp_frequency=prewarp)
    values = {"k": 1.3, "tau": 1.9}
    expected = plant.at(values).sample(0.1, "tustin", prewarp_frequency=prewarp)
    assert (digital.dt, digital.input_labels) == (0.1, ["force"])
    for letter in "ABCD":
        assert getattr(digital.at(values), letter) == pytest.approx(getattr(expected, letter))


@pytest.mark.parametrize("dt", [0, 0.01, True])
def test_sampled_dynamics_are_stable_real_and_within_the_level(dt):
    weight = control.ss(0.5 if dt else -3, 1, 0, 1, dt)
    unknown, rng = cr.Dynamics("tall", (3, 2)) * np.eye(2, 2) * weight, np.random.default_rng(0)
    points = np.exp(1j * np.linspace(0, 3, 9)) if dt else 1j * np.geomspace(0.1, 100, 9)
    for _ in range(10):
        drawn = unknown.sample(rng, level=0.5)
        assert (drawn.dt, drawn.nstates) == (dt, 4)
        assert (np.abs(drawn.poles()) - 1 if dt else drawn.poles().real).max() < 0
        responses = np.moveaxis(drawn(points), -1, 0)
        assert 0.1 < np.linalg.norm(responses, 2, axis=(1, 2)).max() <= 0.5
        assert np.abs(responses.imag).max() > 0.01


def test_physical_values_go_back_into_at():
    deltas = [{"k": 1, "tau": -1}.get(block.name, VALUES["delta"]) for block in LEAD.blocks]
    values = LEAD.parameter_values(deltas)
    assert (values["k"], values["tau"]) == (3, 1)
    assert isinstance(values["delta"], control.StateSpace)
    assert LEAD.at(values)(POINT) == pytest.approx(LEAD.at(deltas)(POINT))


FULL = cr.UncertainSystem(MIXER, [cr.FullBlock(np.eye(2), np.eye(2), name="F")])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: (s + 1) * delta, "weight of 'delta' is improper"),
        (lambda: 0.1 * delta * s, "weight of 'delta' is improper"),
        (lambda: 1 / (s - 1) * delta, "weight of 'delta' is unstable: it has a pole at 1"),
        (lambda: WEIGHT * square * (1 / s), "weight of 'square' is unstable: it has a pole at 0"),
        (lambda: control.tf(1, [1, 2], 0.1) * delta, "unstable: it has a pole at -2"),
        (lambda: LEAD * control.tf(1, [1, 0.5], 0.1), r"sample times differ.*dt = 0.*dt = 0.1"),
        (lambda: LEAD.discretize(0.1).feedback(control.tf(1, [1, 0], 0.2)), "sample times differ"),
        (lambda: LEAD.at({"delta": control.tf(1, [1, 0], 0.2)}), "sample times differ"),
        (lambda: LEAD.at({"delta": MIXER}), r"shape \(1, 1\)"),
        (lambda: LEAD.at([WEIGHT, 0, 0]), "is a system, but"),
        (lambda: MIMO * np.ones((3, 3)), "has 2 inputs, but the right one has 3 outputs"),
        (lambda: MIMO + np.ones((3, 3)), "cannot be added"),
        (lambda: MIMO.feedback(np.ones((1, 2))), "must have 2 inputs and 2 outputs"),
        (lambda: MIMO * s, "improper"),
        (lambda: 1 / cr.ss(-k, 1, 1, 0), "no proper inverse"),
        (lambda: cr.ss(-k, 1, 1, 1).feedback(1, 1), "ill posed"),
        (lambda: FULL * FULL, "cannot be repeated"),
        (lambda: LEAD * cr.PolytopicSystem([WEIGHT]), "PolytopicSystem"),
        (lambda: delta * cr.Dynamics("delta", (1, 2)), "have the name 'delta'"),
        (lambda: cr.Dynamics("delta", (0, 1)), "shape"),
        (lambda: cr.interconnect([LEAD], inputs="r", outputs="y"), "could not find signal r"),
        (lambda: MIMO[0], r"sys\[outputs, inputs\]"),
        (lambda: LEAD.sample(0.1), "call discretize"),
        (lambda: LEAD.discretize(0.1, "foh"), "method"),
        (lambda: cr.tf(k, [1, -20]).discretize(0.1), "pole at 20"),
    ],
)
def test_a_bad_connection_is_refused_with_the_cause(build, cause):
    with pytest.raises(ModelError, match=cause):
        build()
