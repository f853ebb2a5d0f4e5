"""Produce more by discarding scenarios, at a known risk of running out of resources.

This is the example in section 5.6 of Romao, "Scalable and data-driven approaches to convex
programming". Each facility uses uncertain amounts of two resources for a unit of its product. The
stock of each resource is not given there, and is one here; it only scales the production.
"""

import numpy as np

import ctrlrobust as cr

SAMPLES, BETA = 2000, 1e-6
rng = np.random.default_rng(30)


def usage(count, facilities):
    """Draw 0.04 times a Laplace variable of mean 1 and variance 3."""
    return 0.04 * rng.laplace(1, np.sqrt(3 / 2), (count, 2, facilities))


def allocation(facilities):
    return cr.scenario.ScenarioProgram(
        -np.ones(facilities), lambda A: cr.scenario.Linear(A, 1), bounds=(0, None)
    )


print("Two facilities, 20 scenarios discarded")
samples, fresh = usage(SAMPLES, 2), usage(200_000, 2)
for method in ("cascade", "greedy"):
    plan = allocation(2).solve(samples, beta=BETA, discard=20, method=method)
    seen = allocation(2).validate(plan.x, fresh).risk
    print(
        f"  {method:8} produces {-plan.cost:.2f}; the risk is at most "
        f"{plan.guarantee.epsilon:.2%}, and {seen:.2%} on fresh scenarios"
    )

print("Ten facilities: the discards that each bound allows, and the cascade's production")
samples = usage(SAMPLES, 10)
for epsilon in (0.03, 0.05, 0.08):
    allowed = cr.scenario.max_discarded(SAMPLES, epsilon, BETA, 10)
    older = cr.scenario.max_discarded(SAMPLES, epsilon, BETA, 10, method="greedy")
    plan = allocation(10).solve(samples, beta=BETA, discard=allowed // 10 * 10)
    cautious = allocation(10).solve(samples, beta=BETA, discard=older // 10 * 10)
    print(
        f"  risk {epsilon:.0%}: {allowed} against {older} by the older bound, which gives "
        f"{-plan.cost:.2f} against {-cautious.cost:.2f} ({plan.cost / cautious.cost - 1:+.1%})"
    )
print(plan.guarantee)
