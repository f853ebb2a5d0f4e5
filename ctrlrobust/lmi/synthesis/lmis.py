"""State feedback as a semidefinite program in ``X = P⁻¹`` and ``Y = K X``.

Multiplying a dissipation inequality by X on both sides and taking Schur complements makes it
affine in X and Y. The uncertainty then acts as on the transposed plant, whose multiplier is the
inverse of the one that the certificate holds.

References
----------
Boyd, El Ghaoui, Feron and Balakrishnan, *Linear Matrix Inequalities in System and Control Theory*.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.conic.lmi import LMIProgram
from ctrlrobust.conic.matrix_affine import MatrixAffine
from ctrlrobust.linalg.types import Matrix, Vector, square_root, symmetric
from ctrlrobust.lmi.certificates.dissipation import Multiplier, multiplier_form
from ctrlrobust.lmi.certificates.specification import Claim, FeedbackSpecification
from ctrlrobust.lmi.lft.plant import PartitionedPlant
from ctrlrobust.lmi.sdp.coordinates import StateTransform
from ctrlrobust.lmi.sdp.multipliers import (
    add_multiplier,
    balanced_weights,
    multiplier_unknowns,
    value_of,
)
from ctrlrobust.models.structure import BlockChannels
from ctrlrobust.runtime.limits import Deadline


class UncheckedDesign(NamedTuple):
    """A design that has not been checked yet."""

    P: Matrix
    K: Matrix
    multipliers: dict[str, Multiplier]
    hinf_scale: float = 1.0
    storages: dict[str, Any] | None = None


def program_size(claims: Sequence[Claim], inputs: int) -> tuple[int, list[int]]:
    """Return the number of unknowns, and the order of each inequality."""
    n = claims[0].plants[0].states
    unknowns, orders = n * (n + 1 + inputs), [2 * n]
    for claim in claims:
        plant = claim.plants[0].doubled() if claim.region.is_complex else claim.plants[0]
        unknowns += multiplier_unknowns(plant.channels)
        orders += [len(plant.matrix) + plant.discrete * plant.states] * len(claim.plants)
    return unknowns, orders


class SynthesisProgram:
    """The inequalities of some claims, in coordinates that are fitted to a guess of P and K."""

    def __init__(self, claims: Sequence[Claim], P: Matrix, K: Matrix) -> None:
        self.claims = claims
        self.program = LMIProgram()
        self.transform = StateTransform.around(P, claims[0].plants[0], K)
        self.identity = np.eye(len(P))
        self.X, self.Y = (
            self.program.symmetric(self.identity),
            self.program.matrix(K @ self.transform.T),
        )
        self._parts: dict[
            str, tuple[Sequence[BlockChannels], list[MatrixAffine], MatrixAffine]
        ] = {}

    def least_cost(
        self, wanted: FeedbackSpecification, reach: float, margin: float, deadline: Deadline
    ) -> UncheckedDesign | None:
        """Minimise ``trace(E' P E)``, given a guess of the ``reach`` of any input limit.

        The limit involves both the reach and its reciprocal. The reciprocal is replaced by its
        tangent at the guess, which lies below it, so every solution is safe.
        """
        one = MatrixAffine.of(np.ones((1, 1)))
        self._require_claims(one)
        if wanted.input_limit is not None:
            ratio = self.program.number(1)
            self._require_limits(wanted, reach, ratio, one * 2 - ratio)
        P = self.program.symmetric(self.identity)
        unit = MatrixAffine.of(self.identity)
        self.program.require(-MatrixAffine.block([[P, unit], [unit, self.X]]))
        E = self.transform.inverse @ wanted.disturbance
        source = E @ E.T / np.vdot(E, E) + 1e-7 * self.identity  # keeps X invertible
        return self._solve(P.inner(source), margin, deadline)

    def least_reach(
        self, wanted: FeedbackSpecification, reach: float, margin: float, deadline: Deadline
    ) -> UncheckedDesign | None:
        """Meet an input limit with the least cost from the worst initial state, which is convex."""
        one = MatrixAffine.of(np.ones((1, 1)))
        scale = self.program.number(1)
        self._require_claims(scale)
        self._require_limits(wanted, reach, one, one)
        self.program.require(MatrixAffine.of(1e-6 * self.identity) - self.X)
        return self._solve(scale, margin, deadline)

    def most_feasible(
        self, limited: FeedbackSpecification | None, reach: float, deadline: Deadline
    ) -> tuple[float, UncheckedDesign] | None:
        """Return the greatest margin near the guess, whatever the cost, and P and K there."""
        self._require_feasible(limited, reach)
        self.program.bound(self.X, 1e-2, 1e2)
        if (x := self.program.deepest_point(deadline)) is None:
            return None
        inverse = symmetric(np.linalg.inv(self.X.at(x)))
        K = self.Y.at(x) @ inverse @ self.transform.inverse
        return float(x[-1]), UncheckedDesign(self.transform.restore(inverse), K, {})

    def is_refuted(
        self, limited: FeedbackSpecification | None, reach: float, deadline: Deadline
    ) -> bool:
        """Tell whether the claims, and the input limit of ``limited``, provably conflict."""
        self._require_feasible(limited, reach)
        if limited is None:
            self.program.require(MatrixAffine.of(self.identity) - self.X)
        return self.program.is_refuted(deadline)

    def _require_feasible(self, limited: FeedbackSpecification | None, reach: float) -> None:
        self._require_claims(None)
        if limited is not None:
            one = MatrixAffine.of(np.ones((1, 1)))
            self._require_limits(limited, reach, one, one)

    def _solve(
        self, objective: MatrixAffine, margin: float, deadline: Deadline
    ) -> UncheckedDesign | None:
        solution = self.program.minimize(objective, margin, deadline)
        if not solution.found:
            return None
        x = solution.x
        scales = {name: scale.at(x).item() for name, (_, _, scale) in self._parts.items()}
        try:
            np.linalg.cholesky(self.X.at(x))
            inverse = symmetric(np.linalg.inv(self.X.at(x)))
            multipliers = {
                name: value_of(dual, x).dual(channels).times(scales[name])
                for name, (channels, dual, _) in self._parts.items()
            }
        except np.linalg.LinAlgError:
            return None
        P = self.transform.restore(inverse)
        K = self.Y.at(x) @ inverse @ self.transform.inverse
        if min(scales.values()) <= 0:
            return None
        return UncheckedDesign(
            scales["cost"] * P, K, multipliers, scales.get("hinf", 1) / scales["cost"]
        )

    def _require_claims(self, cost_scale: MatrixAffine | None) -> None:
        """P is ``cost_scale X⁻¹``, and H∞ has its own multiple. With None, drop the cost."""
        for claim in self.claims:
            if claim.gain is not None:
                self._require(claim, self.program.number(self._guess_hinf_scale(claim)))
            elif cost_scale is None:
                self._require(claim._replace(weight=None), MatrixAffine.of(np.ones((1, 1))))
            else:
                self._require(claim, cost_scale)

    def _require(self, claim: Claim, scale: MatrixAffine) -> None:
        plants = [plant.in_coordinates(*self.transform) for plant in claim.plants]
        X, Y = self.X, self.Y
        if claim.region.is_complex:
            plants = [plant.doubled() for plant in plants]
            X = _twice(X)
            Y = _twice(Y)
        channels = plants[0].channels
        transposed = [BlockChannels(z, w, scalar) for w, z, scalar in channels]
        guess = self._guess_multiplier(plants[0], transposed, X, Y)
        multiplier = add_multiplier(self.program, transposed, guess)
        for plant in plants:
            form = _transposed_dissipation(plant, claim, X, Y, multiplier, scale)
            self.program.require(form, on_demand=len(plants) > 1)
        self._parts[claim.name] = channels, multiplier, scale

    def _require_limits(
        self,
        wanted: FeedbackSpecification,
        reach: float,
        ratio: MatrixAffine,
        reciprocal: MatrixAffine,
    ) -> None:
        """The ellipsoid ``ξ' X⁻¹ ξ <= ratio reach`` holds every start, and no input too large."""
        assert wanted.input_limit is not None
        states = self.transform.inverse @ wanted.x0 / math.sqrt(reach)
        start = MatrixAffine.of(np.linalg.qr(states.T).R)
        corner = ratio.times(np.eye(start.terms.shape[1]))
        self.program.require(-MatrixAffine.block([[corner, start], [start.T, self.X]]))
        for i in np.flatnonzero(np.isfinite(wanted.input_limit)):
            row = self.Y[i : i + 1] * (math.sqrt(reach) / wanted.input_limit[i])
            self.program.require(-MatrixAffine.block([[reciprocal, row], [row.T, self.X]]))

    def _guess_multiplier(
        self,
        plant: PartitionedPlant,
        transposed: Sequence[BlockChannels],
        X: MatrixAffine,
        Y: MatrixAffine,
    ) -> Vector:
        (x, z, _), w = plant.rows, plant.columns[1]
        closed = _closed(plant, X, Y).at(np.array(self.program.guess))
        slack = np.abs(np.diag(closed[x]))
        slack = slack + (1e-12 * slack.max() or 1)
        return balanced_weights(
            transposed, closed[z] ** 2 @ (1 / slack), (1 / slack) @ plant.matrix[x, w] ** 2
        )

    def _guess_hinf_scale(self, claim: Claim) -> float:
        """Balance the terms of the disturbance and of the output."""
        assert claim.gain is not None
        assert claim.weight is not None
        plant = claim.plants[0].in_coordinates(*self.transform)
        output = _closed(plant, self.X, self.Y)[plant.rows[2]].at(np.array(self.program.guess))
        E = plant.matrix[plant.rows[0], plant.columns[2]][:, self.Y.terms.shape[1] :]
        size = math.sqrt(abs(np.vdot(output, claim.weight @ output)))
        return float(claim.gain * size / np.linalg.norm(E)) or 1.0


def _closed(plant: PartitionedPlant, X: MatrixAffine, Y: MatrixAffine) -> MatrixAffine:
    """Return the change of state, z and y of the closed loop, times X."""
    x, _, u = plant.columns
    from_x = plant.matrix[:, x] - plant.discrete * np.eye(len(plant.matrix), plant.states)
    return (
        MatrixAffine.of(from_x) @ X - MatrixAffine.of(plant.matrix[:, u][:, : Y.terms.shape[1]]) @ Y
    )


def _transposed_dissipation(
    plant: PartitionedPlant,
    claim: Claim,
    X: MatrixAffine,
    Y: MatrixAffine,
    multiplier: Sequence[MatrixAffine],
    scale: MatrixAffine,
) -> MatrixAffine:
    """Return the claim's inequality for ``P = scale X⁻¹``, as a form in four vectors.

    They are ``ξ = X⁻¹ x``; η and e, which turn the next storage and the output's square into Schur
    complements; and the output v of the transposed uncertainty.
    """
    (x, z, y), (_, w, u), region, n = plant.rows, plant.columns, claim.region, plant.states
    root = np.zeros((0, y.stop - y.start)) if claim.weight is None else square_root(claim.weight)
    sizes = [n, n * plant.discrete, len(root), z.stop - z.start]
    xi, eta, e, v = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    costate = region.turn(n).T @ xi + (math.sqrt(region.quadratic) * eta if plant.discrete else 0)
    adjoint = np.vstack([costate, v, root.T @ e])
    of = MatrixAffine.of
    form = of(2 * adjoint.T) @ _closed(plant, X, Y) @ of(xi) - scale.times(e.T @ e)
    form = form + of(region.constant * xi.T) @ X @ of(xi)
    if plant.discrete:
        form = form - of(eta.T) @ X @ of(eta)
    if claim.gain is not None:
        pushed = plant.matrix[x, u][:, Y.terms.shape[1] :].T @ costate / claim.gain
        form = form + scale.times(pushed.T @ pushed)
    return form + multiplier_form(of(plant.matrix[:, w].T @ adjoint), of(v), multiplier)


def _twice(matrix: MatrixAffine) -> MatrixAffine:
    zero = MatrixAffine.of(np.zeros(matrix.terms.shape[1:]))
    return MatrixAffine.block([[matrix, zero], [zero, matrix]])
