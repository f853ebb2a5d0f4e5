"""Repeat a design many times on a plant whose true risk is known exactly.

For `first_order` the cost rises with the pole, so the held-out bound is tight: the risk must follow
its beta distribution, and not merely stay below it.
"""

import numpy as np
import pytest
import scipy.stats

import ctrlrobust as cr

from .families import first_order, first_order_risk

EPSILON, BETA = 0.25, 0.25


def simulate(runs, **options):
    designs = [
        cr.scenario_feedback(first_order, 1, 1, epsilon=EPSILON, beta=BETA, rng=seed, **options)
        for seed in range(runs)
    ]
    risks = np.array([first_order_risk(design.K[0, 0], design.cost) for design in designs])
    too_risky = int((risks > EPSILON).sum())
    assert scipy.stats.binomtest(too_risky, runs, BETA, alternative="greater").pvalue > 0.01
    return risks, designs[0].guarantee.samples


@pytest.mark.parametrize("discard", [0, 2])
def test_the_direct_risk_follows_the_held_out_bound(discard):
    risks, samples = simulate(150, design_samples=4, discard=discard)
    law = scipy.stats.beta(discard + 1, samples - discard)
    assert scipy.stats.kstest(risks, law.cdf).pvalue > 0.01


def test_the_lmi_risk_is_that_of_its_one_support_scenario():
    risks, samples = simulate(60, method="lmi")
    assert scipy.stats.kstest(risks, scipy.stats.beta(1, samples).cdf).pvalue > 0.01


def test_the_lmi_risk_with_discarding():
    risks, samples = simulate(25, method="lmi", discard=3)
    assert risks.mean() > 1 / (samples + 1)


def test_the_risk_of_fast_is_that_of_all_its_scenarios():
    risks, samples = simulate(60, method="lmi", fast=True, design_samples=3)
    assert scipy.stats.kstest(risks, scipy.stats.beta(1, samples).cdf).pvalue > 0.01


def test_retries_keep_the_promise_of_a_decay_rate():
    risks, retried = [], 0
    for seed in range(60):
        design = cr.scenario_feedback(
            first_order, 1, 1, decay=3, epsilon=EPSILON, beta=BETA, design_samples=2, rng=seed
        )
        k = design.K[0, 0]
        risks.append(max(first_order_risk(k, design.cost), 1 - (k - 3)))
        retried += design.guarantee.samples > 5
    assert retried > 10
    too_risky = int((np.array(risks) > EPSILON).sum())
    assert scipy.stats.binomtest(too_risky, 60, BETA, alternative="greater").pvalue > 0.01
