"""Linear systems with structured, norm-bounded uncertainty."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import Seed, as_choice, as_count, as_matrix, as_number, as_rng
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models import affine, interconnection, plot
from ctrlrobust.models.blocks import Block, DelayBlock, NonlinearBlock, ScalarBlock, read_only
from ctrlrobust.models.interconnection import Partition, Signals, find_signals, portable
from ctrlrobust.models.lft import assembly, substitution
from ctrlrobust.models.lft.assembly import BlockPlace, as_blocks, as_slots, gather
from ctrlrobust.models.lft.discretization import tustin
from ctrlrobust.models.lft.hold import zero_order_hold
from ctrlrobust.models.lft.transformation import LFT
from ctrlrobust.models.lft.unknowns import Range, Unknown, by_name
from ctrlrobust.models.operators import ALGEBRA, Operators
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.rational.ratios import Ratio
from ctrlrobust.models.signals import NamedSignals
from ctrlrobust.models.structure import BlockStructure
from ctrlrobust.models.systems import (
    FrozenStateSpace,
    Immutable,
    SystemLike,
    as_system,
    names_of,
    with_matrices,
)

_MOST_CORNER_BLOCKS = 14  # 16,384 vertices already take many seconds to build
_TAKE_MULTIPLIERS = (
    "robust_stability, stability_radius, worst_case_hinf and tune(robust=True) can. The model's "
    "frozen() has a constant, linear block in its place."
)
_REMEMBERED = "_unknowns", "_ranges", "_exact", "_crossed", "_keeps_loops"


class UncertainSystem(Operators, NamedSignals, Immutable):
    """A nominal system and the unknown blocks that perturb it.

    `ss`, `tf`, `Dynamics` and `delay` build one from a formula. It combines by ``+ - * /`` and
    `feedback` with numbers, arrays, parameters and other systems, and ``sys[outputs, inputs]``
    selects signals, all as in python-control. It never changes.

    Without feedthrough, ``A(Δ) = A + Σ left_k @ Δ_k @ right_k``. In general, with the blocks on
    the diagonal of Δ::

        [A B]      [A B]   [left       ]
        [C D](Δ) = [C D] + [left_output] Δ (I - feedthrough Δ)⁻¹ [right  right_input]

    At ``level`` ρ every block has a spectral norm of at most ρ.

    Parameters
    ----------
    sys : system
        The nominal system, in continuous or discrete time.
    blocks : sequence of FullBlock, ScalarBlock and ComplexBlock
        The unknowns. There may be none.
    feedthrough : array_like, optional
        The direct term from the blocks' outputs to their inputs. Zero by default.

    Attributes
    ----------
    nominal : control.StateSpace
        The system at Δ = 0, read-only.
    blocks : tuple of FullBlock, ScalarBlock and ComplexBlock
        The unknowns.
    left, right, right_input, left_output, feedthrough : numpy.ndarray
        The matrices of the formula above, read-only.
    slices : tuple of (slice, slice)
        The rows and the columns of Δ that each block takes.
    ranges : dict
        The range ``(low, high)`` of each named parameter.

    Examples
    --------
    >>> from ctrlrobust import FullBlock
    >>> sys = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
    >>> plant = UncertainSystem(sys, [FullBlock([0, 1], [0.5, 0], name="stiffness")])
    >>> plant.at([-1]).A
    array([[ 0. ,  1. ],
           [-2.5, -1. ]])
    """

    _FIXED = ("blocks", "slices", *Partition._fields)
    __array_ufunc__ = None  # so that NumPy leaves ``array * self`` to this class
    __iter__ = None  # it has __getitem__, but is no sequence

    def __init__(
        self, sys: SystemLike, blocks: Iterable[Block], *, feedthrough: ArrayLike | None = None
    ) -> None:
        blocks = as_blocks(blocks)
        for block in blocks:
            if isinstance(block, NonlinearBlock | DelayBlock):
                raise ModelError(
                    f"{block!r} belongs to the model that it came from, which holds its bounds. "
                    f"Connect that model instead."
                )
        self._build(sys, blocks, feedthrough)

    def _build(self, sys: SystemLike, blocks: Sequence[Block], feedthrough: Any) -> None:
        self.nominal = FrozenStateSpace(as_system(sys))
        self.blocks = tuple(blocks)
        self._layout = BlockStructure.of(self.blocks)
        self.slices = self._layout.places
        self._unknowns = tuple(map(Unknown.of, self.blocks))
        self._ranges: dict[str, Range] = {}
        self._ratio: Callable[[], Ratio] | None = None  # its polynomials, if it was written so
        # The same diagram with a block for each delay, in place of its approximant and cover.
        self._exact: UncertainSystem | None = None
        # The gains that an ideal derivative was moved across, and whether that changed no loop.
        self._crossed: frozenset[str] = frozenset()
        self._keeps_loops = True
        rows, columns = self._layout.shape
        n, m, p = self.nominal.nstates, self.nominal.ninputs, self.nominal.noutputs
        self.left = gather(self.blocks, "left", n, "state")
        self.left_output = gather(self.blocks, "left_output", p, "output")
        self.right = gather(self.blocks, "right", n, "state")
        self.right_input = gather(self.blocks, "right_input", m, "input")
        if feedthrough is None or (np.isscalar(feedthrough) and feedthrough == 0):
            feedthrough = np.zeros((columns, rows))
        self.feedthrough = read_only(as_matrix(feedthrough, "feedthrough", columns, rows))

    def __repr__(self) -> str:
        shown = ", ".join(repr(block)[1:-1] for block in self.blocks[:3]) or "no blocks"
        more = f" and {len(self.blocks) - 3} more" if len(self.blocks) > 3 else ""
        return f"<UncertainSystem: {self.nominal.nstates} states; {shown}{more}>"

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (portable(self.nominal), self.blocks, self.feedthrough)
        return _restore, parts, {name: getattr(self, name) for name in _REMEMBERED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "ranges" in state:  # version 0.1
            self._name_parameters(state["ranges"])
        else:
            vars(self).update(state)

    def __getitem__(self, key: tuple[Signals, Signals]) -> "UncertainSystem":
        if not isinstance(key, tuple) or len(key) != 2:
            raise ModelError(f"Index a system as sys[outputs, inputs], not with {key!r}.")
        return self.select(outputs=key[0], inputs=key[1])

    @property
    def ranges(self) -> affine.Ranges:
        """The range ``(low, high)`` of each named parameter."""
        return {name: (values.low, values.high) for name, values in self._ranges.items()}

    @classmethod
    def from_intervals(
        cls, sys: SystemLike, A_radius: ArrayLike | None, B_radius: ArrayLike | None = None
    ) -> "UncertainSystem":
        """Let each entry of A and B vary independently, by up to its radius either way.

        Parameters
        ----------
        sys : system
            The nominal system.
        A_radius, B_radius : array_like or None
            The radius of each entry. A number is the radius of every entry, and None is zero.

        Returns
        -------
        UncertainSystem
            With a 1×1 block named like ``"A[1, 0]"`` for each radius that is not zero, row by
            row, those of A first.

        Examples
        --------
        >>> sys = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
        >>> plant = UncertainSystem.from_intervals(sys, [[0, 0], [0.5, 0]], 0.1 * abs(sys.B))
        >>> [block.name for block in plant.blocks]
        ['A[1, 0]', 'B[1, 0]']
        """
        sys = as_system(sys)
        return cls(sys, affine.interval_blocks(sys, A_radius, B_radius))

    @classmethod
    def from_parameters(
        cls, model: Callable[..., SystemLike], ranges: Mapping[str, tuple[float, float]]
    ) -> "UncertainSystem":
        """Build the system from named physical parameters that enter its matrices affinely.

        This suits a function that you already have. For any rational dependence, use `Parameter`
        in `ss` or `tf`.

        Parameters
        ----------
        model : callable
            Takes the parameters as keywords and returns a system.
        ranges : mapping
            ``(low, high)`` for each name. The nominal system is at the middle.

        Returns
        -------
        UncertainSystem
            With a `ScalarBlock` of the least possible size for each parameter, and δ = ±1 at the
            ends of its range. A parameter that changes nothing gets no block.

        Raises
        ------
        ModelError
            If probing shows that ``model`` is not affine. The message names the parameters.

        Examples
        --------
        >>> def two_masses(k):
        ...     A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
        ...     return control.ss(A, [[0], [0], [1], [0]], [[0, 1, 0, 0]], 0)
        >>> plant = UncertainSystem.from_parameters(two_masses, {"k": (0.5, 2.0)})
        >>> plant.blocks, plant.parameter_values([-1])
        ((<ScalarBlock 'k' 1×1>,), {'k': 0.5})
        """
        checked = affine.as_ranges(ranges)
        system = cls(*affine.parameter_blocks(model, checked))
        system._name_parameters(checked)
        return system

    @classmethod
    def from_lft(
        cls, sys: SystemLike, structure: Sequence[int | tuple[int, int]]
    ) -> "UncertainSystem":
        """Build the system from a partitioned plant whose first channels close through Δ.

        Parameters
        ----------
        sys : system
            Its inputs are (w, u) and its outputs (z, y), with ``w = Δ z``: an upper linear
            fractional transformation. Any part of its direct term may be nonzero.
        structure : sequence
            One entry for each block: a number r for a scalar repeated r times, or a pair
            ``(rows, columns)`` for a full block. Each block is named after its first input.

        Returns
        -------
        UncertainSystem
            From u to y.

        Examples
        --------
        The pole at ``-1 / (1 + δ / 2)`` of a lag with an uncertain time constant:

        >>> lag = control.ss(-1, [[-0.5, 1]], [[-1], [1]], [[-0.5, 1], [0, 0]])
        >>> UncertainSystem.from_lft(lag, [1]).at([-1]).A
        array([[-2.]])
        """
        sys = as_system(sys)
        slots = as_slots(structure)
        rows, columns = (slots[-1].w.stop, slots[-1].z.stop) if slots else (0, 0)
        if rows > sys.ninputs or columns > sys.noutputs:
            raise ModelError(
                f"structure takes {rows} inputs and {columns} outputs, but sys has only "
                f"{sys.ninputs} and {sys.noutputs}."
            )
        named = (slot._replace(name=sys.input_labels[slot.w.start]) for slot in slots)
        return _assemble(interconnection.partition(sys, rows, columns), named)

    def at(self, deltas: Sequence[Any] | Mapping[str, Any]) -> control.StateSpace:
        """Return the system for given values of the unknowns. They may lie beyond the ranges.

        Parameters
        ----------
        deltas : mapping or sequence
            Physical values by name, as from `parameter_values`; the others stay nominal. Or one
            value per block, such as a result's ``perturbation``: a matrix for a `FullBlock`, a
            number or that multiple of the identity for a `ScalarBlock`, and a system or a real
            matrix for `Dynamics` and a `ComplexBlock`. A nonlinearity takes a linear gain.

        Returns
        -------
        control.StateSpace
            The states of any values that are systems follow the plant's. Its ``params`` holds the
            parameters that were given by name, which a gain schedule reads.
        """
        named = {}
        if isinstance(deltas, Mapping):
            named = {name: value for name, value in deltas.items() if name in self._ranges}
            deltas = substitution.in_order(deltas, self.blocks, self._ranges, self._gains)
        sys = self._substituted(substitution.as_values(deltas, self.blocks, self.nominal))
        sys.params = named
        return sys

    def sample(self, rng: Seed = None, *, level: float = 1.0) -> control.StateSpace:
        """Draw a system at random, each unknown independently.

        A parameter is uniform over its range, and a real block over its ball. `Dynamics` and a
        `ComplexBlock` are such a matrix times a stable all-pass system with two states, whose
        poles are log-uniform around the frequencies of the nominal poles.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed or the generator.
        level : float
            The radius of the balls.

        Returns
        -------
        control.StateSpace
            The states of the dynamics that were drawn follow the plant's.

        See Also
        --------
        discretize : what python-control calls ``sample``.
        """
        if isinstance(rng, float):
            raise ModelError(
                f"rng must be a seed or a generator, not {rng!r}: sample draws a random plant. "
                f"For a sampling time, call discretize."
            )
        require_norm_bounded(self, "Sampling")
        level, generator = as_number(level, "level", at_least=0), as_rng(rng)
        Delta = level * self._layout.sample(generator)
        for unknown, place in zip(self._unknowns, self.slices, strict=True):
            if unknown.range and unknown.range.skew and level:
                Delta[place] = substitution.uniform_in_value(Delta[place], unknown, level)
        if not any(self._layout.is_complex):
            return self._perturbed(Delta)
        values = zip(self._layout.split(Delta), self._layout.is_complex, strict=True)
        return self._substituted(
            [
                substitution.random_dynamics(value, self.nominal, generator)
                if is_complex
                else value
                for value, is_complex in values
            ]
        )

    def parameter_values(self, deltas: Sequence[Any]) -> dict[str, Any]:
        """Translate one value per block to physical units.

        Parameters
        ----------
        deltas : sequence
            One value per block, as in `at`, such as a result's ``perturbation``.

        Returns
        -------
        dict
            By name: a float for each parameter, and a `control.StateSpace` for each `Dynamics`.
            Any other block gives its own value. `at` takes this dictionary.
        """
        if not (self._ranges or self._gains or any(self._layout.is_complex)):
            raise ModelError(
                "This system has no named parameters. Build it with Parameter or from_parameters."
            )
        if isinstance(deltas, Mapping):  # such as a periodic witness, which is physical already
            return dict(deltas)
        values = substitution.as_values(deltas, self.blocks, self.nominal)
        return substitution.by_names(values, self.blocks, self._ranges, self._gains, self.dt)

    def select(self, *, inputs: Signals = None, outputs: Signals = None) -> "UncertainSystem":
        """Keep some inputs and outputs, as ``sys[outputs, inputs]`` does.

        Parameters
        ----------
        inputs, outputs : int, str, slice or sequence, optional
            The signals to keep, by index, name or base name. All by default.

        Returns
        -------
        UncertainSystem
            With the same states and blocks.
        """
        columns = find_signals(inputs, self.input_labels, "inputs")
        rows = find_signals(outputs, self.output_labels, "outputs")
        return self._changed(lambda plant: interconnection.select(plant, columns, rows))

    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> "UncertainSystem":
        """Close the loop ``u = r + sign other y``, as python-control's method does.

        Parameters
        ----------
        other : system, array_like or Parameter
            The feedback path, which may be uncertain. A scalar acts on every loop.
        sign : float
            -1 for negative feedback, and 1 for positive.
        **names
            ``inputs``, ``outputs`` and ``name`` for the result. By default, signals keep theirs.

        Returns
        -------
        UncertainSystem
            From r to y. The states of ``other`` follow this system's.
        """
        kept: dict[str, Any] = {"inputs": self.input_labels, "outputs": self.output_labels}
        return cast(UncertainSystem, ALGEBRA["feedback"](self, other, sign, **kept | names))

    def append(self, other: Any) -> "UncertainSystem":
        """Put another system beside this one, unconnected.

        Parameters
        ----------
        other : system, array_like or Parameter
            The second entry of the diagonal.

        Returns
        -------
        UncertainSystem
            As from `ctrlrobust.append`.
        """
        return cast(UncertainSystem, ALGEBRA["append"](self, other))

    def discretize(
        self, dt: float, method: str = "tustin", *, prewarp_frequency: float | None = None
    ) -> "UncertainSystem":
        """Return the system in discrete time: a model that holds every plant's sampled form.

        Parameters
        ----------
        dt : float
            The sampling time.
        method : {"tustin", "bilinear", "zoh"}
            Tustin's rule, under either name, is exact for every plant, and suits a filter or a
            controller. "zoh" is for a plant behind a zero-order hold.
        prewarp_frequency : float, optional
            A frequency, in radians per unit of time, at which the response is kept exactly.

        Returns
        -------
        UncertainSystem
            With the same names. Tustin's rule keeps the blocks. A hold may repeat each parameter,
            and adds a block named "hold error". `Dynamics` "d" become the wider block "held d".

        Notes
        -----
        Behind a hold the nominal system is exact, but the plants are not rational in the
        parameters. The added block covers the rest, which is about a thousandth of the parameters'
        effect. It does so at every level up to 1, and beyond that up to 4, unless the model is then
        nearly ill posed.
        """
        step = dt = as_number(dt, "dt", above=0)
        as_choice(method, "method", ("tustin", "bilinear", "zoh"))
        require_norm_bounded(self, "discretize", "Sample the linear part, and then connect it.")
        if self.dt:
            raise ModelError(f"The system is already discrete, with dt = {self.dt}.")
        if method == "zoh":
            if prewarp_frequency is not None:
                raise ModelError("prewarp_frequency belongs to Tustin's rule, not to a hold.")
            held = zero_order_hold(self._lft(), dt)
            order = dict.fromkeys(u for u in (*self._unknowns, *held.unknowns) if u in held.copies)
            system = self._of_lft(held, list(order), **names_of(self.nominal))
            system._crossed, system._keeps_loops = self._crossed, not self._crossed
            return system
        if prewarp_frequency is not None:
            frequency = as_number(
                prewarp_frequency, "prewarp_frequency", above=0, below=math.pi / dt
            )
            step = 2 * math.tan(frequency * dt / 2) / frequency
        lft = tustin(self._lft(), step, dt)
        return self._rebuilt(assembly.split_lft(lft, self._unknowns, **names_of(self.nominal))[0])

    def closed_loop(
        self,
        controller: SystemLike | ArrayLike,
        *,
        inputs: Signals = None,
        outputs: Signals = None,
        sign: float = -1,
    ) -> "UncertainSystem":
        """Close a feedback loop. The result is exact.

        Parameters
        ----------
        controller : array_like or system
            A matrix K gives ``u = r - K x``, as from `control.lqr`. A system gives
            ``u = r - K(s) y``, as in `control.feedback`; its states follow the plant's. It may
            be uncertain too.
        inputs : int, str or sequence of them, optional
            The inputs that the controller drives. All by default.
        outputs : int, str or sequence of them, optional
            The outputs that the controller reads. Given these, a matrix reads them too.
        sign : float
            1 for positive feedback, which controllers from `control.hinfsyn` expect.

        Returns
        -------
        UncertainSystem
            With the same inputs and outputs, and the same blocks if the controller is known.

        Examples
        --------
        >>> plant = UncertainSystem.from_intervals(control.ss(1, 1, 1, 0), 0, 0.5)
        >>> plant.closed_loop([[4]]).at([-1]).A
        array([[-1.]])
        """
        if isinstance(controller, UncertainSystem):
            driven = np.eye(self.ninputs)[:, find_signals(inputs, self.input_labels, "inputs")]
            read = np.eye(self.noutputs)[find_signals(outputs, self.output_labels, "outputs")]
            interconnection.require_fit(controller.shape, (driven.shape[1], len(read)))
            return self.feedback(driven * controller * read, sign)
        columns = find_signals(inputs, self.input_labels, "inputs")
        rows = None if outputs is None else find_signals(outputs, self.output_labels, "outputs")
        return self._changed(
            lambda plant: interconnection.close_loop(plant, controller, columns, rows, sign)
        )

    def to_polytope(self) -> PolytopicSystem:
        """Return the same plants as a polytope, with a vertex at each corner of the box of δ.

        Every block must be a number, and there must be no feedthrough. A polytope's analysis
        loses nothing to multipliers, but its size doubles with each block.

        Returns
        -------
        PolytopicSystem
            With 2ᵏ vertices for k blocks.
        """
        require_norm_bounded(self, "A polytope")
        if self.feedthrough.any() or not all(self._layout.scalar):
            raise ModelError("Only scalar and 1×1 blocks without feedthrough form a polytope.")
        if len(self.blocks) > _MOST_CORNER_BLOCKS:
            raise ModelError(
                f"{len(self.blocks)} blocks would give 2**{len(self.blocks)} vertices; the limit "
                f"is {_MOST_CORNER_BLOCKS} blocks. Use the UncertainSystem itself."
            )
        return PolytopicSystem(map(self.at, itertools.product((-1, 1), repeat=len(self.blocks))))

    def frozen(self) -> "UncertainSystem":
        """Return the constant, linear plants that this model holds, which every method takes.

        A nonlinearity becomes a parameter over its bounds, and rates are dropped. What holds for
        the result need not hold for this model.

        Returns
        -------
        UncertainSystem
            With the same states and signals.
        """
        return cast(UncertainSystem, ALGEBRA["frozen"](self))

    def to_nonlinear(self, values: Mapping[str, Any] | None = None) -> control.NonlinearIOSystem:
        """Return one member of the model, for `control.input_output_response`.

        Parameters
        ----------
        values : mapping, optional
            By name: a function of its input, or a gain, for each `Nonlinearity`; a function of
            time, or a number, for a parameter; a system for `Dynamics`. Saturations and dead
            zones are themselves, and the rest stay nominal.

        Returns
        -------
        control.NonlinearIOSystem
            Its states are the plant's, without those of any Padé approximant; then those of the
            values that are systems; and then the delays' memories. In continuous time a memory is
            24 Legendre polynomials, which follow a signal that the longest delay lags by 25 rad.

        Examples
        --------
        >>> from ctrlrobust import saturation
        >>> loop = (control.tf(1, [1, 0]) * saturation(-1, 1)).feedback()
        >>> loop.to_nonlinear().dynamics(0, [5], [0])
        array([-1.])
        """
        return ALGEBRA["to_nonlinear"](self, {} if values is None else values)

    def plot_step(
        self, time: ArrayLike | None = None, *, samples: int = 20, rng: Seed = 0, ax: Any = None
    ) -> Any:
        """Draw the step responses of random plants, and that of the nominal one.

        Parameters
        ----------
        time : float or array_like, optional
            The final time, or evenly spaced times. By default, until the nominal plant settles.
        samples : int
            How many plants to `sample`. Nonlinear and varying blocks are `frozen` first.
        rng : int or numpy.random.Generator, optional
            The seed or the generator.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: a row for each output and a column for each input. By default a new
            figure.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes, as an array if there are several.
        """
        return plot.plot_steps(self._family(samples, rng), time, ax)

    def plot_bode(
        self, omega: ArrayLike | None = None, *, samples: int = 20, rng: Seed = 0, ax: Any = None
    ) -> Any:
        """Draw the gains and phases of random plants, and those of the nominal one.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies, in radians per unit of time. By default, around the nominal poles.
        samples, rng
            As for `plot_step`.
        ax : array of matplotlib.axes.Axes, optional
            Where to draw: two rows for each output and a column for each input. By default a new
            figure.

        Returns
        -------
        numpy.ndarray
            The axes: gain and phase, or the whole grid for several inputs or outputs.
        """
        return plot.plot_bodes(self._family(samples, rng), omega, ax)

    def _family(self, samples: int, rng: Seed) -> list[control.StateSpace]:
        """Return random plants, and then the nominal one."""
        if not (self.ninputs and self.noutputs):
            raise ModelError("A response needs a system with at least one input and one output.")
        count, generator, linear = as_count(samples, "samples", 0), as_rng(rng), self.frozen()
        return [*(linear.sample(generator) for _ in range(count)), with_matrices(self.nominal)]

    @property
    def _gains(self) -> dict[str, float]:
        return {str(u.name): u.bounds.nominal for u in self._unknowns if u.bounds}

    @staticmethod
    def _of_lft(lft: LFT, order: Sequence[Unknown], **names: Any) -> "UncertainSystem":
        """Return an LFT as a system, with one block for each unknown in ``order``."""
        named = by_name(order)
        system = _assemble(*assembly.split_lft(lft, order, **names))
        system._unknowns = tuple(order)
        system._ranges = {name: unknown.range for name, unknown in named.items() if unknown.range}
        return system

    def _lft(self) -> LFT:
        counts = zip(self._unknowns, self._layout.repeats, strict=True)
        diagonal = [unknown for unknown, count in counts for _ in range(count)]
        return assembly.lft_of_partition(self._partition(), diagonal)

    def _name_parameters(self, ranges: affine.Ranges) -> None:
        """Declare the blocks that have these names to be parameters with these ranges."""
        self._ranges = {name: Range.centered(*ends) for name, ends in ranges.items()}
        self._unknowns = tuple(
            Unknown(ScalarBlock, unknown.name, range=self._ranges[unknown.name])
            if unknown.name in self._ranges
            else unknown
            for unknown in self._unknowns
        )

    def _block_matrix(self, deltas: Sequence[Any]) -> Matrix:
        """Return the block-diagonal Δ for one constant value per block, as in `at`."""
        values = substitution.as_values(deltas, self.blocks, self.nominal)
        if any(isinstance(value, LFT) for value in values):
            raise ModelError("deltas must be constant here, but one of them is a system.")
        return np.asarray(self._layout.join(values))

    def _substituted(self, values: Sequence[substitution.Value]) -> control.StateSpace:
        if not any(isinstance(value, LFT) for value in values):
            return self._perturbed(self._layout.join(values))
        lft = substitution.with_dynamics(self._partition(), values, self.blocks)
        return assembly.split_lft(lft, (), **names_of(self.nominal) | {"states": None})[0].nominal

    def _perturbed(self, Delta: Matrix) -> control.StateSpace:
        if self.feedthrough.any():
            fault = "The system is ill posed at these values: I - feedthrough Δ is singular."
            Delta = interconnection.solve_loop(Delta @ self.feedthrough, Delta, fault)
        sys, from_x, from_u = self.nominal, Delta @ self.right, Delta @ self.right_input
        return with_matrices(
            sys,
            A=sys.A + self.left @ from_x,
            B=sys.B + self.left @ from_u,
            C=sys.C + self.left_output @ from_x,
            D=sys.D + self.left_output @ from_u,
        )

    def _partition(self) -> Partition:
        return Partition(*(getattr(self, field) for field in Partition._fields))

    def _rebuilt(self, parts: Partition) -> "UncertainSystem":
        """Return the system with these blocks entering another plant."""
        places = zip(self.blocks, self.slices, strict=True)
        system = _assemble(
            parts, (BlockPlace(type(b), *place, b.name, b._repeats) for b, place in places)
        )
        system._unknowns, system._ranges = self._unknowns, self._ranges
        system._crossed, system._keeps_loops = self._crossed, self._keeps_loops
        return system

    def _changed(self, change: Callable[[Partition], Partition]) -> "UncertainSystem":
        """Return the system after a change of its plant, which its true delays follow."""
        system = self._rebuilt(change(self._partition()))
        if self._exact is not None:
            with suppress(ModelError):  # a gain on the states of an approximant has no counterpart
                system._exact = self._exact._changed(change)
        return system

    @property
    def _structure(self) -> BlockStructure:
        """The structure of Δ, for the methods that know a block only by its norm."""
        require_norm_bounded(self, "This method")
        return self._layout


def require_norm_bounded(
    system: UncertainSystem, method: str, advice: str = _TAKE_MULTIPLIERS
) -> None:
    """Refuse, by name, the blocks that only integral quadratic constraints describe."""
    for unknown in system._unknowns:
        if unknown.needs_multipliers:
            raise ModelError(f"{method} cannot handle {unknown.title}. {advice}")


def require_may_vary(system: Any, *, signals: bool) -> None:
    """Refuse to let gains vary in time if the model was built by taking them for constant.

    ``signals`` says whether the inputs and outputs matter, or only stability.
    """
    crossed = system._crossed if isinstance(system, UncertainSystem) else ()
    if crossed and (signals or not system._keeps_loops):
        names = " and ".join(map(repr, sorted(crossed)))
        raise ModelError(
            f"This model moves an ideal derivative across {names}, which is right only for "
            f"constant gains. Pass time_varying=False, or give the derivative a filter."
        )


def as_uncertain(
    value: Any, name: str = "sys", *, nonlinear: bool = False
) -> UncertainSystem | PolytopicSystem:
    """Return an uncertain system or a polytope. A plain system is one with no blocks.

    Only a caller that passes ``nonlinear`` gets blocks that are nonlinear, or vary at a set rate.
    """
    if isinstance(value, UncertainSystem) and not nonlinear:
        require_norm_bounded(value, "This method")
    if isinstance(value, UncertainSystem | PolytopicSystem):
        return value
    if isinstance(value, list | tuple) and any(
        isinstance(v, control.LTI | UncertainSystem) for v in value
    ):
        raise ModelError(
            f"{name} is a list of systems. Wrap it in PolytopicSystem to cover every plant "
            f"between them, or pass it to scenario_feedback if they are random samples."
        )
    return UncertainSystem(as_system(value, name), [])


def closed_like(sys: Any, controller: Any, **signals: Signals) -> Any:
    """Close a loop around a plain system, an uncertain one or a polytope, and keep its kind."""
    closed = as_uncertain(sys, nonlinear=True).closed_loop(controller, sign=-1, **signals)
    is_uncertain = isinstance(sys, UncertainSystem | PolytopicSystem)
    return closed if is_uncertain else with_matrices(closed.nominal)


def _restore(
    sys: Callable[[], SystemLike], blocks: Sequence[Block], feedthrough: Matrix
) -> UncertainSystem:
    system = UncertainSystem.__new__(UncertainSystem)
    system._build(sys(), blocks, feedthrough)
    return system


def _assemble(parts: Partition, slots: Iterable[BlockPlace]) -> UncertainSystem:
    blocks = [slot.filled(parts) for slot in slots]
    return _restore(lambda: parts.nominal, blocks, parts.feedthrough)
