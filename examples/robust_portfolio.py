"""Spread a dollar over 200 assets so that the return is as high as can be promised at 99.5%.

Only the mean and the range of each return are known, and that the returns are independent.
"""

import numpy as np
import picos

from ctrlrobust.counterparts import chance_constraint

riskiness = np.linspace(1, 0, 200)
mean = 1.05 + 0.3 * riskiness
spread = np.where(riskiness > 0, 0.05 + 0.6 * riskiness, 0)  # the last asset is the bank
years = mean + spread * np.random.default_rng(0).choice([-1, 1], (20_000, 200))

print("method    promised  mean return  in the bank  years below the promise")
for method in ("box", "budgeted", "ballbox"):
    shares, promised = picos.RealVariable("shares", 200, lower=0), picos.RealVariable("promised")
    problem = picos.Problem()
    problem.maximize = promised
    problem += picos.sum(shares) == 1
    problem += chance_constraint(promised - (shares | mean), -shares ^ spread, 0.005, method=method)
    problem.solve(solver="cvxopt")
    x = shares.np.clip(0)
    short = np.mean(years @ x < promised.value - 1e-6)
    print(f"{method:9} {promised.value:8.4f} {mean @ x:12.4f} {x[-1]:12.0%} {short:24.2%}")
