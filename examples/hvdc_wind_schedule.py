"""Schedule an HVDC link from streaming wind-forecast errors.

A windy area exports 1500 MW, plus the forecast error of three farms, over an AC corridor and a
parallel HVDC link. The link carries its set point plus a share of the error of the one farm that
it can measure; the corridor carries the rest. The link has losses, and overloading either path
means costly redispatch. All figures are made up.
"""

import numpy as np

from ctrlrobust.wasserstein import HeldOutRadius, OnDA, PiecewiseAffineCost

EXPORT, CORRIDOR, LINK = 1500, 1000, 800  # MW
LOSSES, REDISPATCH = 2, 100  # per MWh

# The decision is (set point, share). The overload of each path, in MW, is
#   corridor: EXPORT - set point + sum(errors) - share * errors[0] - CORRIDOR
#   link:     set point + share * errors[0] - LINK
# and the cost has one piece for each combination of overloaded paths.
corridor, link = REDISPATCH * np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
cost = PiecewiseAffineCost(
    a=np.outer(LOSSES + link - corridor, [1, 0]),
    b=np.outer(corridor, [1, 1, 1]),
    c=corridor * (EXPORT - CORRIDOR) - link * LINK,
    B=np.multiply.outer(link - corridor, np.outer([0, 1], [1, 0, 0])),
)

rng = np.random.default_rng(0)


def forecast_errors(count):
    """Heavy-tailed errors in MW, partly common to the farms."""
    return 20 * rng.laplace(size=(count, 1)) + 15 * rng.laplace(size=(count, 3))


bounds = [0, 0], [LINK, 1]
robust = OnDA(cost, radius=HeldOutRadius(forecast_errors(2000)), bounds=bounds)
naive = OnDA(cost, radius=0, bounds=bounds)
future = forecast_errors(100_000)

print("samples  set point  share  certificate  true cost | sample mean: promised  true cost")
for batch in np.split(forecast_errors(384), [6, 12, 24, 48, 96, 192]):
    decision, plain = robust.update(batch), naive.update(batch)
    print(
        f"{decision.samples:7} {decision.x[0]:7.0f} MW {decision.x[1]:6.2f} "
        f"{decision.certificate:12.0f} {cost(decision.x, future).mean():10.0f} | "
        f"{plain.certificate:21.0f} {cost(plain.x, future).mean():10.0f}"
    )
print("Confidence:", decision.basis)
