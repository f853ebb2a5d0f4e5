"""What must hold for every device model. A new model needs only its entry in `samples`."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from ctrlrobust.grid.detailed.families import MODELS
from tests.grid.devices.bench import Bench
from tests.grid.devices.samples import SAMPLES

NAMES = sorted({each.model for each in SAMPLES})
LIMIT = re.compile(
    r".*(max|min|lim|err).*|VR[12]|VC[UL]|U[OC]|VELM|Ropen|Rclose|Rrpwr|Iq[hl]1|[VI][pq]\d|Vdip|Vup",
    re.IGNORECASE,
)
WIRING = {"BUS", "FROM", "TO"}  # bus numbers, which the samples could not do without


@cache
def bench(base, hz):
    return Bench([each.records() for each in SAMPLES], base, hz)


@cache
def signals(base, hz):
    return [bench(base, hz).signals(s) for s in (0.4j, 0.3 + 6j)]


@cache
def acting_fields():
    """Return each (model, field) whose change by 3% moves the response of some sample."""
    trials = {}
    for k, each in enumerate(SAMPLES):
        first = next(other for other in SAMPLES if other.model == each.model).fields
        for name, value in each.fields.items():
            # A further sample is there for the fields that the first leaves idle.
            idle = name in MODELS[each.model].remark or not first[name] or each.fields is first
            if isinstance(value, float) and value and idle and not LIMIT.fullmatch(name):
                trials[k, name] = each.records(**{name: 1.03 * value})
    changed, original = Bench(list(trials.values())).angles(2j), bench(100, 60).angles(2j)
    return {
        (SAMPLES[k].model, name)
        for (k, name), response in zip(trials, changed, strict=True)
        if abs(response / original[k] - 1) > 1e-9
    }


def samples_of(name):
    return [(k, each) for k, each in enumerate(SAMPLES) if each.model == name]


def test_every_model_has_a_sample_and_a_row_in_the_manual():
    assert {MODELS[name].draw for name in NAMES} == {model.draw for model in MODELS.values()}
    manual = (Path(__file__).parents[3] / "docs" / "grid-devices.md").read_text()
    assert [name for name in NAMES if f"`{name}`" not in manual] == []


def test_nothing_is_dropped_and_no_limit_moves():
    model = bench(100, 60).model
    assert [
        each for each in model.substitutions if re.search("left out|netted|stands in", each)
    ] == []
    assert [each for each in model.assumptions if "exceeds a limit" in each] == []
    generators = [record for record in model.case.dynamics if not record.loads]
    assert len(model._wiring.devices) == len(generators)


@pytest.mark.parametrize(("base", "hz"), [(100, 60), (730, 50)])
@pytest.mark.parametrize("name", NAMES)
def test_the_response_is_that_of_the_block_diagram(name, base, hz):
    pairs = [
        (k, *pair)
        for k, each in samples_of(name)
        for at in signals(base, hz)
        for pair in each.pairs(at[k])
    ]
    assert pairs
    for k, found, expected in pairs:
        assert found == pytest.approx(expected, rel=2e-5, abs=1e-12), SAMPLES[k].fields


def test_the_response_is_the_same_on_another_system_base():
    for s in 0.4j, 6j:
        np.testing.assert_allclose(bench(730, 60).angles(s), bench(100, 60).angles(s), rtol=1e-5)


def test_the_jacobian_is_that_of_the_nonlinear_equations():
    own = bench(730, 50)
    J, steady = own.jacobian.tocsr(), own.system.dae.xy.copy()
    rng = np.random.default_rng(0)
    for _ in range(3):
        step = 1e-8 * rng.uniform(-1, 1, len(steady))
        difference = (own.residuals(steady + step) - own.residuals(steady - step)) / 2
        assert (abs(difference - J @ step) <= 1e-5 * (abs(J) @ abs(step)) + 1e-14).all()
    assert abs(own.residuals(steady)).max() < 1e-7


@pytest.mark.parametrize("name", NAMES)
def test_every_field_acts_or_is_a_limit_or_is_named(name):
    assumptions = " ".join(bench(100, 60).model.assumptions)
    named = re.search(rf"In {name}, (.*?)\.( |$)", assumptions)
    own = [each for _, each in samples_of(name)]
    assert len(own[0].fields) == len(MODELS[name].fields)
    for field in own[0].fields:
        values = {each.fields[field] for each in own}
        # A flag or a dead band acts if the diagram has been checked for two of its values.
        switched = len(values) > 1 and any(not isinstance(v, float) or not v for v in values)
        if not (LIMIT.fullmatch(field) or field in WIRING or (name, field) in acting_fields()):
            assert switched or (named and field in re.findall(r"\w+", named[1])), field
