"""The streaming object: its state, its time budget and its covering."""

import pickle
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from ctrlrobust.errors import ModelError
from ctrlrobust.runtime import limits
from ctrlrobust.wasserstein import OnDA, PiecewiseAffineCost
from tests.wasserstein.programs import Pieces, Quadratic, distance

PROBLEM = Quadratic.random(np.random.default_rng(0), dimension=2)
SAMPLES = np.random.default_rng(1).normal(size=(60, 2))


def test_it_holds_a_decision_before_any_sample():
    stream = OnDA(PROBLEM.cost(), radius=1, bounds=([1, -np.inf, 0], [np.inf, np.inf, 4]))
    assert stream.update(np.zeros((0, 2))) is stream.decision
    assert stream.decision.x.tolist() == [1, 0, 2]
    assert stream.decision.certificate == np.inf
    with pytest.raises(ModelError, match="no samples"):
        stream.certify([0, 0, 0])


@pytest.mark.parametrize("cover", [None, 0.5])
@pytest.mark.parametrize(
    "bad",
    [[0, np.nan], [[0, 0], [np.inf, 0]], [1, 2, 3], 1, [[1], [2]], [[1, 2], [3]], [1e200, 0], None],
)
def test_a_bad_sample_leaves_the_state_as_it_was(cover, bad):
    stream = OnDA(PROBLEM.cost(), radius=0.3, cover=cover)
    stream.update(SAMPLES)
    before = pickle.dumps(stream)
    with pytest.raises(ModelError):
        stream.update(bad)
    assert pickle.dumps(stream) == before


def test_the_caller_cannot_change_the_state_through_an_array():
    stream, buffer = OnDA(PROBLEM.cost(), radius=0.3), SAMPLES.copy()
    decision = stream.update(buffer)
    buffer[:] = 0
    assert (decision.nominal.points == SAMPLES).all()
    for array in decision.x, decision.nominal.points:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_without_time_the_last_certificate_stays_until_refine_catches_up():
    stream = OnDA(PROBLEM.cost(), radius=0.3, time_limit=0)
    first = stream.update(SAMPLES[:20])
    assert not first.converged
    assert first.certificate >= PROBLEM.worst_case(first.x, SAMPLES[:20], np.full(20, 0.05), 0.3)
    assert stream.update(SAMPLES[20:]) is first
    assert stream.pending == 40
    assert stream.refine().certificate == pytest.approx(PROBLEM.optimum(SAMPLES, 0.3, 99), abs=1e-5)
    assert stream.pending == 0


def test_every_interruption_leaves_a_true_certificate(monkeypatch):
    # Each look at the clock takes one second.
    monkeypatch.setattr(limits, "time", SimpleNamespace(monotonic=count().__next__))
    seen = set()
    for time_limit in range(40):
        stream = OnDA(PROBLEM.cost(), radius=0.3, time_limit=time_limit)
        stream.update(SAMPLES[:5])
        decision = stream.update(SAMPLES[5:])
        exact = OnDA(PROBLEM.cost(), radius=0.3, bounds=(decision.x, decision.x))
        assert decision.certificate >= exact.update(SAMPLES[: decision.samples]).certificate - 1e-9
        seen.add((stream.pending, decision.converged))
    assert seen == {(55, False), (0, False), (0, True)}


def test_covering_matches_a_plain_loop_whatever_the_batches():
    samples = np.random.default_rng(2).normal(size=(2500, 2))
    centres, groups, moved = [], [], 0
    for sample in samples:
        gaps = abs(np.reshape(centres, (-1, 2)) - sample).sum(axis=1)
        if gaps.min(initial=np.inf) > 0.8:
            centres, groups = [*centres, sample], [*groups, [sample]]
        else:
            groups[gaps.argmin()].append(sample)
            moved += gaps.min()
    for problem, points, radius in [
        (PROBLEM, [np.mean(group, axis=0) for group in groups], 0.1),
        (Pieces(np.random.default_rng(3)), centres, 0.1 + moved / 2500),
    ]:
        stream = OnDA(problem.cost(), radius=0.1, cover=0.8, bounds=(-3, 3))
        for batch in np.split(samples, [1, 2, 50]):
            decision = stream.update(batch)
        np.testing.assert_allclose(decision.nominal.points, points)
        np.testing.assert_allclose(2500 * decision.nominal.weights, list(map(len, groups)))
        assert decision.radius == pytest.approx(radius)


@pytest.mark.parametrize("max_centers", [1, 4, 500])
@pytest.mark.parametrize("problem", [PROBLEM, Pieces(np.random.default_rng(3))])
def test_a_covered_certificate_bounds_the_one_on_all_samples(problem, max_centers):
    options = {"radius": 0.2, "bounds": (-3, 3)}
    full = OnDA(problem.cost(), **options)
    full.update(SAMPLES)
    covered = OnDA(problem.cost(), cover=0.7, max_centers=max_centers, **options).update(SAMPLES)
    assert len(covered.nominal.points) <= min(max_centers, 30)
    if problem is not PROBLEM:
        moved = distance(SAMPLES, np.full(60, 1 / 60), covered.nominal)
        assert moved <= covered.radius - 0.2 + 1e-12
    assert covered.certificate >= full.certify(covered.x).certificate


def test_a_covered_certificate_matches_picos():
    decision = OnDA(PROBLEM.cost(), radius=0.2, cover=1).update(SAMPLES)
    centres = decision.nominal
    expected = PROBLEM.worst_case(decision.x, centres.points, centres.weights, decision.radius)
    assert decision.certificate == pytest.approx(expected, abs=1e-5)


def test_plots():
    stream = OnDA(PROBLEM.cost(), radius=0.3)
    certificates = [stream.update(sample).certificate for sample in SAMPLES[:5]]
    assert list(stream.plot().lines[0].get_ydata()) == certificates
    data, _ = stream.decision.plot().collections
    np.testing.assert_array_equal(data.get_offsets(), SAMPLES[:5])
    newsvendor = OnDA(PiecewiseAffineCost([[1], [-3]], [[-1], [3]]), radius=0.1)
    assert len(newsvendor.update([1, 2, 3]).plot().lines) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": np.sum}, "cost must be"),
        ({"radius": -1}, "radius"),
        ({"bounds": (1, 0)}, "allow no"),
        ({"bounds": 1}, "pair"),
        ({"bounds": ([0, 0], 1)}, "length 3"),
        ({"x0": [np.nan] * 3}, "x0"),
        ({"cover": -1}, "cover"),
        ({"time_limit": -1}, "time_limit"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        OnDA(**{"cost": PROBLEM.cost(), "radius": 1} | options)
