"""What a closed loop is judged by: its quadratic cost, and where its poles lie."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctrlrobust.checks import as_flag
from ctrlrobust.design.assessment import Scores
from ctrlrobust.design.lq_cost import CostLoops, LQCost
from ctrlrobust.design.plants import Plants, Stack
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.models.specification import QuadraticSpecification, as_quadratic
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.scenario.feedback.evaluation import Verdicts
from ctrlrobust.scenario.feedback.scenarios import Shape


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification(QuadraticSpecification):
    """The weights of the cost ``trace(P W)``, where ``W = E E'``, and the limits on the poles."""

    shape: Shape
    output_feedback: bool = False

    @cached_property
    def W(self) -> Matrix:
        return self.disturbance @ self.disturbance.T

    @property
    def discrete(self) -> bool:
        return self.shape.dt > 0

    @property
    def limits_poles(self) -> bool:
        return self.decay > 0 or self.damping > 0

    @property
    def gain_shape(self) -> tuple[int, int]:
        return self.shape.inputs, self.shape.outputs if self.output_feedback else self.shape.states

    @property
    def stated_gain_shape(self) -> tuple[int, int]:
        """The shape of K as the user sees it, without columns for the hidden states."""
        rows, columns = self.gain_shape
        return rows, columns if self.output_feedback else self.shape.modeled

    def padded[Entry: np.generic](self, gain: NDArray[Entry]) -> NDArray[Entry]:
        """Give a gain, or its pattern, a column of zeros for each hidden state."""
        return np.pad(gain, ((0, 0), (0, self.gain_shape[1] - gain.shape[1])))

    @cached_property
    def poles(self) -> PoleRegion:
        """Where a plant's closed-loop poles must lie."""
        return self.region(float(self.shape.dt))

    @cached_property
    def cost(self) -> LQCost:
        return LQCost(
            Q=self.Q, R=self.R, E=self.disturbance, state_feedback=not self.output_feedback
        )

    def judge(self, K: Matrix, plants: Plants) -> Verdicts:
        """Close each plant's loop. The rows are its cost, and its poles' excess over the limits."""
        table, growths, poles = plants.gathered(partial(self._judge, K), None)
        return Verdicts(Scores(table, growths), 1, plants.fingerprints(), poles.T)

    def _judge(self, K: Matrix, stack: Stack) -> tuple[Matrix, Vector, ComplexArray]:
        with blas_threads(stack.states):
            loops = CostLoops(stack, K, self.cost)
        excess = self.poles.violations(loops.eigenvalues).max(axis=(1, 2))
        return np.array([loops.costs, excess]), loops.growths, loops.eigenvalues.T


def as_specification(
    shape: Shape, Q: Any, R: Any, disturbance: Any, output_feedback: Any, decay: Any, damping: Any
) -> Specification:
    """Check the user's weights and limits against the plants' shape."""
    quadratic = as_quadratic(shape.modeled, shape.inputs, Q, R, disturbance, decay, damping)
    quadratic = replace(
        quadratic,
        Q=np.pad(quadratic.Q, (0, shape.hidden)),
        disturbance=np.pad(quadratic.disturbance, ((0, shape.hidden), (0, 0))),
    )
    output_feedback = as_flag(output_feedback, "output_feedback")
    if output_feedback and not shape.outputs:
        raise ModelError("output_feedback=True needs plants with at least one output.")
    return Specification(**vars(quadratic), shape=shape, output_feedback=output_feedback)


def with_defaults(shape: Shape, given: dict[str, Any]) -> Specification:
    defaults = {
        "Q": 1.0,
        "R": 1.0,
        "disturbance": None,
        "output_feedback": False,
        "decay": 0,
        "damping": 0,
    }
    return as_specification(shape, **defaults | given)


def like_design(shape: Shape, given: dict[str, Any], designed: Specification) -> Specification:
    """Fill in what is not given from the specification of a design."""
    n = designed.shape.modeled
    if designed.shape.hidden and not shape.hidden:  # such as recorded samples of the same model
        shape = replace(shape, hidden=max(shape.states - n, 0))
    dt = designed.shape.timebase_with(shape.dt)
    if dt is None or (shape.modeled, shape.inputs) != (n, designed.shape.inputs):
        raise ModelError(f"The plants have {shape}, but the design is for {designed.shape}.")
    known = {
        "Q": designed.Q[:n, :n],
        "R": designed.R,
        "disturbance": designed.disturbance[:n],
        "output_feedback": designed.output_feedback,
        # With dt=True, the design's rate was per sample.
        "decay": designed.decay / dt if designed.shape.dt is True else designed.decay,
        "damping": designed.damping,
    }
    return as_specification(replace(shape, dt=dt), **known | given)
