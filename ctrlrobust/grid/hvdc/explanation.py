"""Explain a miss: its mode, the grids in which it occurs, and what would help."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.grid.conditions import GridSample, OperatingCondition
from ctrlrobust.grid.hvdc.designs import LinkDesign
from ctrlrobust.grid.hvdc.judging import checked_delays
from ctrlrobust.grid.hvdc.sampling import Assessment
from ctrlrobust.grid.hvdc.verdict import DampingVerdict
from ctrlrobust.grid.links.plants import weakest_pole
from ctrlrobust.grid.modes import SpeedModes
from ctrlrobust.grid.wording import counted, named
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix

_SAME_MODE = 0.15  # relative, in frequency: what ±30% of inertia does
_MODES = 2  # that are named, the one of the worst grid first
_EXAMINED = 200  # grids that are drawn again, to see what they have in common
_SIGNIFICANT = 3.5  # standard errors: chance gives that to one quantity in 2000
_COMMON = 0.5  # a condition is named if it has this share of the misses, and twice its due
_IN_SPEEDS = 0.05  # a mode with less participation of the speeds is not the machines'
_MAIN_SHARE, _MAIN_BUSES = 0.25, 3  # of the largest participation


class _Swing(NamedTuple):
    """A pole, and the buses whose machines take part most."""

    pole: complex
    buses: list[int]
    is_beyond_links: bool  # whether it is real, and grows without links too
    is_of_links: bool  # whether it grows, although the grid is stable without links

    def __str__(self) -> str:
        what = f"mode at {self.pole.imag / math.tau:.2f} Hz" if self.pole.imag else "real pole"
        if not self.buses:
            return f"{what}, of the controls"
        return f"{what}, mostly of the machines at {named('bus', self.buses)}"


def explain_miss(design: LinkDesign, verdict: DampingVerdict) -> tuple[str, ...]:
    """Return the sentences for a verdict, and none if the criterion is met."""
    assess, grids = design.assess, design.assess.grids
    sentences, swings, advice = [], [], []
    nominal = grids.steady(OperatingCondition())
    if verdict.closed_loop < verdict.required and nominal is not None:
        swings.append(_swing(assess, nominal, [verdict.delay]))
        sentences.append(f"The nominal grid misses by the {swings[-1]}.")

    failing = [c for c in verdict.conditions if not c.stable or c.closed_loop < verdict.required]
    if failing:
        worst = min(failing, key=lambda each: (each.stable, each.closed_loop))
        steady = grids.steady(next(c for c in grids.conditions if grids.name(c) == worst.name))
        assert steady is not None
        swings.append(_swing(assess, steady, list(checked_delays(assess.links.model.delay))))
        fate = f"has a damping of {worst.closed_loop:.1%} in" if worst.stable else "is unstable by"
        sentences.append(
            f"It is missed in {len(failing)} of {counted(len(verdict.conditions), 'condition')}"
            + " with an operating point" * bool(verdict.failed_conditions)
            + f". The worst, {worst.name}, {fate} the {swings[-1]}."
        )

    if verdict.guaranteed < verdict.required or verdict.unstable_samples:
        for members in _missed_grids(design, verdict.required):
            drawn = [assess.draw(design.seeds[k]) for k in members[:_EXAMINED]]
            swings.append(_swing(assess, drawn[0][0], [drawn[0][1]]))
            traits, hints = _in_common(
                assess, [s for s, _ in drawn], np.array([d for _, d in drawn])
            )
            least = design.dampings[members[0]]
            fate = "grows" if math.isinf(least) else f"falls to {least:.1%}"
            sentences.append(
                f"In {len(members)} of the {len(design.seeds)} tested grids the cause is the "
                f"{swings[-1]}, which {fate} in the worst."
                + (f" In these grids, {', and '.join(traits)}." if traits else "")
            )
            advice += hints
    if any(swing.is_beyond_links for swing in swings):
        sentences.append(
            "That real pole grows without links too, and no damping controller can move it. Look "
            "at the voltage margin, the exciters and the governors in those conditions."
        )
    if any(swing.is_of_links for swing in swings):
        options = ["lower gains", "a study that tunes for these conditions", *dict.fromkeys(advice)]
        sentences.append(
            "That grid is stable without links, so the links cause the instability. "
            + _options(options)
        )
    if movable := [k for k in swings if not (k.is_beyond_links or k.is_of_links)]:
        sentences.append(_advice(assess.links.pairs, movable[0], advice))
    return tuple(sentences)


def _blamed(poles: ComplexArray, band: tuple[float, float], *, grow: bool) -> complex:
    """Return the fastest of poles that ``grow``, or else the weakest in the band."""
    pole = complex(poles[poles.real.argmax()]) if grow else weakest_pole(poles, band) or -1 + 0j
    return complex(pole.real, abs(pole.imag))


def _swing(assess: Assessment, sample: GridSample, delays: Sequence[ArrayLike]) -> _Swing:
    """Find the pole to blame in a grid, at the worst of some delays."""
    grid, stability, swings = sample.grid, assess.stability, []
    unlinked = np.linalg.eigvals(grid.A) + 0j
    for delay in delays:
        found = SpeedModes.of(assess.links.closed(grid, delay)[0], grid.speeds)
        unstable = stability.unstable(found.values, unlinked)
        grows = bool(unstable.size)
        pole = _blamed(unstable if grows else found.values, assess.band, grow=grows)
        place = abs(found.values - pole).argmin()
        buses, of_machine = np.unique(sample.machine_buses, return_inverse=True)
        shares = np.bincount(of_machine, found.shares[:, place])
        order = np.argsort(-shares, kind="stable")[:_MAIN_BUSES]
        main = buses[order[shares[order] >= _MAIN_SHARE * shares.max()]].tolist()
        is_of_links = grows and stability.holds(unlinked, unlinked)
        if is_of_links and found.in_speeds[place] < _IN_SPEEDS:
            main = []
        swings.append(
            _Swing(pole, main, not pole.imag and stability.is_beyond_links(unlinked), is_of_links)
        )
    return max(swings, key=lambda k: k.pole.real / (1 if k.pole.real > 0 else abs(k.pole) or 1))


def _missed_grids(design: LinkDesign, required: float) -> list[Indices]:
    """Group the grids that miss by the frequency to blame. Each group has its worst grid first."""
    dampings = design.dampings
    left = np.argsort(dampings, kind="stable")[: int((dampings < required).sum())]
    band, outcomes = design.assess.band, [design.outcomes[k] for k in left]
    speeds = np.array([_blamed(each.poles, band, grow=not each.stable).imag for each in outcomes])
    groups: list[Indices] = []
    while len(left) and len(groups) < _MODES:
        same = abs(speeds - speeds[0]) <= _SAME_MODE * abs(speeds[0])
        groups.append(left[same])
        left, speeds = left[~same], speeds[~same]
    return groups


def _in_common(
    assess: Assessment, samples: Sequence[GridSample], delays: Matrix
) -> tuple[list[str], list[str]]:
    """Say how these grids differ from the usual ones, and what would make them rarer."""
    grids, traits, hints = assess.grids, [], []

    def is_biased(deviations: Matrix, spread: float) -> Matrix:
        """Return the mean of each column where chance cannot explain it, and otherwise zero."""
        mean, error = deviations.mean(axis=0), spread / math.sqrt(3 * len(deviations))
        return np.where(abs(mean) > max(_SIGNIFICANT * error, 1e-9), mean, 0)

    buses = samples[0].machine_buses
    alike = [each.inertia for each in samples if np.array_equal(each.machine_buses, buses)]
    inertia = is_biased(np.array(alike) - 1, grids.inertia)
    for sign, word in ((1, "high"), (-1, "low")):
        order = np.argsort(-sign * inertia, kind="stable")[:_MAIN_BUSES]
        if (main := order[sign * inertia[order] > abs(inertia).max() / 2]).size:
            size = abs(inertia[main].mean())
            traits.append(f"the inertia at {named('bus', buses[main])} is {size:.0%} {word}")
            hints.append(f"closer data on the inertia at {named('bus', buses[main])}")
    loadings = np.array([[each.condition.loading - 1] for each in samples])
    if loading := is_biased(loadings, grids.loading).item():
        traits.append(f"the loading is {100 * (1 + loading):.0f}%")
    low, high = assess.links.model.delay
    biases = is_biased(delays - (low + high) / 2, (high - low) / 2)
    if bias := biases[link := abs(biases).argmax()]:
        start, end = assess.links.pairs[link]
        traits.append(
            f"the delay of link {start}-{end} is {500 * (low + high) + 1000 * bias:.0f} ms"
        )
        hints.append("a shorter delay" if bias > 0 else "a narrower range of delay")
    if traits:
        traits[-1] += " on average"

    points = Counter(grids.name(OperatingCondition(s.condition.model)) for s in samples)
    outages = Counter(o.name for s in samples if (o := grids.outage(s.condition)) is not None)
    chances = 1 / len(grids.models), grids.outages / max(len(grids.contingencies[0]), 1)
    for counts, chance, verb in zip((points, outages), chances, ("are of", "follow"), strict=True):
        for name, count in counts.most_common(1):
            if (
                count >= max(_COMMON, min(2 * chance, (1 + chance) / 2)) * len(samples)
                and chance < 1
            ):
                traits.append(f"{count / len(samples):.0%} {verb} {name}")
    return traits, hints


def _advice(pairs: Indices, swing: _Swing, hints: Sequence[str]) -> str:
    free = [bus for bus in swing.buses if bus not in pairs]
    bus = (free or swing.buses)[0]
    link = f"one more link, with a terminal {'at' if free else 'near'} bus {bus}"
    return _options([link, f"a stabiliser at bus {swing.buses[0]}", *dict.fromkeys(hints)])


def _options(options: Sequence[str]) -> str:
    return f"What may help: {'; '.join(options[:-1])}; or {options[-1]}."
