"""Pictures of a grid and of what its links do."""

from collections.abc import Sequence
from itertools import batched
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.grid.hvdc.comparison import PULSE_POWER, PULSE_SECONDS, pulse_responses
from ctrlrobust.grid.hvdc.criterion import AMPLE
from ctrlrobust.grid.hvdc.fields import PlacementFields, StudyFields
from ctrlrobust.grid.layout import branch_ends, schematic
from ctrlrobust.grid.linear import oscillating
from ctrlrobust.grid.links.ringdown import RingDown
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.modes import Mode
from ctrlrobust.linalg.spectrum import damping_ratios
from ctrlrobust.linalg.types import Indices, Matrix
from ctrlrobust.placement import LinkPlacement
from ctrlrobust.placement import plot as placement_plot
from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINKS, _BEFORE, _MACHINES = "tab:red", "0.55", "tab:blue"
_OPPOSITE, _CLOUD = "tab:orange", "#7fb2dc"
_MARGIN = 1.15  # of an axis, beyond its last point
_SWINGS_HZ = 3.0  # a band without an end is drawn this far
LINKS_IN_A_LINE = 4
_SHAPE_BUSES = 8  # what can be labelled in a third of a page


def network(model: GridModel, links: Indices, ax: "Axes | None") -> "Axes":
    """Draw the branches, the machines by rating, and the links between the given buses."""
    ax = axes(ax)
    case = model.case
    machines = model.machines
    places = case.coordinates
    if places is None or np.isnan(places[case.rows(links)]).any():
        places = schematic(case)
    on_map = places is case.coordinates and case.geographic
    crowding = min(1.0, (40 / len(places)) ** 0.35)

    ax.plot(*_broken_line(places[branch_ends(case)]), color="0.72", lw=1.4 * crowding, zorder=1)
    area = 200 * crowding * machines.rating / machines.rating.max()
    x, y = places[case.rows(machines.bus)].T
    ax.scatter(x, y, s=area, c=_MACHINES, alpha=0.55, linewidths=0, label="machines, by rating")
    terminals = _broken_line(places[case.rows(links)])
    ax.plot(*terminals, "o-", color=_LINKS, lw=1.8, ms=4, zorder=3, label="HVDC links")
    _name_buses(ax, np.unique(links), places[case.rows(np.unique(links))], places)
    ax.set_aspect(1 / np.cos(np.radians(np.nanmean(places[:, 1]))) if on_map else 1)
    ax.set_axis_off()
    note = None if places is case.coordinates else "schematic, not to scale"
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, title=note)
    return ax


def _name_buses(ax: "Axes", buses: Indices, at: Matrix, places: Matrix) -> None:
    """Write each bus's number above it, unless that would cover another."""
    room = np.array([0.06, 0.03]) * (np.nanmax(places, axis=0) - np.nanmin(places, axis=0)).max()
    taken = np.zeros((0, 2))
    for bus, (x, y) in zip(buses, at, strict=True):
        if not (np.abs(taken - [x, y]) < room).all(axis=1).any():
            taken = np.vstack([taken, [x, y]])
            ax.annotate(
                str(bus),
                (x, y),
                (0, 7),
                textcoords="offset points",
                ha="center",
                fontsize=9,
                bbox={"boxstyle": "round,pad=0.1", "fc": "w", "ec": "none", "alpha": 0.8},
            )


def ranking(model: GridModel, placement: LinkPlacement, ax: "Axes | None") -> "Axes":
    """Plot the candidates' scores in ranked order, named by bus where they are few."""

    def name(candidate: int) -> str:
        start, end = model.terminals[placement.candidate_pairs[candidate]]
        return f"{start}–{end}"

    return placement_plot.ranking(placement.scores, placement.selected, name, ax)


def tried_sets(result: PlacementFields, ax: "Axes") -> None:
    """Draw a bar for each set of links that was tried for the weakest modes."""
    sets, merits = zip(*result.ranking, strict=True)
    names = [
        ",\n".join(
            ", ".join(f"{start}–{end}" for start, end in line)
            for line in batched(links, LINKS_IN_A_LINE, strict=False)
        )
        for links in sets
    ]
    colours = [_LINKS, *[_BEFORE] * len(sets[1:])]
    # A set that breaks a floor has a large negative figure, which says only that.
    lengths = 100 * np.clip(merits, 0, None)
    bars = ax.barh(range(len(sets)), lengths, 0.6, tick_label=names, color=colours)
    ax.bar_label(bars, [f"{k:.1%}" if k >= 0 else "fails" for k in merits], padding=3)
    where = "the worst grids" if result.for_samples else "the nominal grid, in a first estimate"
    ax.set(xlabel=f"least damping ratio on {where} (%)", xlim=(0, 1.12 * max(*lengths, 1)))
    ax.invert_yaxis()


def modes(study: StudyFields, ax: "Axes | None") -> "Axes":
    """Plot damping against frequency, with a line from each mode to where the links move it."""
    ax, verdict = axes(ax), study.damping
    # The amply damped modes of exciters and governors would crowd out the others.
    weak = [s for s in study.modes if min(s.before.damping, s._after[1]) < AMPLE]
    moves = [[(s.before.frequency, s.before.damping), s._after] for s in weak or study.modes]
    points = np.reshape(moves, (-1, 2, 2)) * [1, 100]
    intact = [(k.frequency, k.closed_loop) for k in verdict.conditions if k.contingency is None]
    conditions = _marks(intact if intact[1:] else [])  # if there is one, it is the nominal grid
    outages = _marks([(k.frequency, k.damping) for k in verdict.contingencies])
    poles = study.design.poles[oscillating(study.design.poles)]
    cloud = np.column_stack([poles.imag / (2 * np.pi), 100 * damping_ratios(poles)])

    # The axes take in all the marks, and of the sampled modes those that are too weak.
    least = 100 * verdict.required
    corner = np.array([[min(verdict.band[1], _SWINGS_HZ), max(least, 100 * AMPLE)], [0, 0]])
    seen = np.vstack([*points, conditions, outages, cloud[cloud[:, 1] < least], corner])
    (_, bottom), (fastest, top) = _MARGIN * seen.min(axis=0), _MARGIN * seen.max(axis=0)
    cloud = cloud[(cloud < [fastest, top]).all(axis=1)]

    size = 6 if len(points) < 40 else 3
    label = "sampled grids, with links"
    ax.plot(*cloud.T, ".", ms=2, mew=0, color=_CLOUD, rasterized=True, label=label)
    ax.plot(*_broken_line(points), color="0.8", lw=0.8)
    if conditions.size:
        ax.plot(*conditions.T, "+k", label="weakest in band, in each operating condition")
    if outages.size:
        ax.plot(*outages.T, "xk", ms=5, mew=0.8, label="weakest in band, after each contingency")
    ax.plot(*points[:, 0].T, "o", ms=size, color=_BEFORE, label="nominal, without links")
    ax.plot(*points[:, 1].T, "o", ms=size, color=_LINKS, label="nominal, with links")
    band, label = np.minimum(verdict.band, fastest), f"below the criterion of {least:g}%"
    ax.fill_between(band, bottom, least, color="#fbe3c8", zorder=0, label=label)
    ax.set_yscale("symlog", linthresh=2, linscale=0.5)
    ax.set(xlabel="frequency (Hz)", ylabel="damping ratio (%)")
    ax.set(yticks=[-50, -20, -10, -5, -2, -1, 0, 1, 2, 5, 10, 20, 50, 100])
    ax.set(xlim=(0, fastest), ylim=(bottom, top))
    ax.yaxis.set_major_formatter("{x:g}")
    legend = ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False, fontsize="small"
    )
    legend.get_lines()[0].set(markersize=8)
    return ax


def _marks(rows: Sequence[tuple[float | None, float | None]]) -> Matrix:
    """Return the frequency and the damping in per cent of the rows that have a mode."""
    return np.array([row for row in rows if None not in row], float).reshape(-1, 2) * [1, 100]


def mode_shapes(weakest: Sequence[Mode], ax: "Axes") -> None:
    """Draw side by side how far the most involved buses swing in each mode, and which way."""
    ax.set_axis_off()
    width = 1 / max(len(weakest), 2)
    for position, mode in enumerate(weakest):
        panel = ax.inset_axes(((position + 0.16) * width, 0.12, 0.8 * width, 0.76))
        swings = np.real(mode.shape[:_SHAPE_BUSES])
        order = np.argsort(swings)
        panel.barh(
            np.arange(len(order)),
            swings[order],
            tick_label=[str(mode.buses[k]) for k in order],
            height=0.6,
            color=[_MACHINES if swing >= 0 else _OPPOSITE for swing in swings[order]],
        )
        panel.axvline(0, color="0.3", lw=0.8)
        panel.set(xlim=(-1.05, 1.05), xticks=[-1, 0, 1], xlabel="relative speed")
        panel.set_ylabel("" if position else "bus")
        panel.set_title(f"{mode.frequency:.2f} Hz, {mode.damping:.1%}", fontsize="medium")


def ring_down(simulation: RingDown, names: Sequence[str], ax: "Axes") -> None:
    """Plot the links' powers in the nonlinear simulation."""
    for name, power in zip(names, simulation.link_power, strict=True):
        ax.plot(simulation.time, power, lw=1.2, label=name)
    ax.set(xlabel="time (s)", ylabel="link power (MW)", xlim=simulation.time[[0, -1]])
    ax.legend(loc="upper right")


def response(model: GridModel, closed: Matrix, ax: "Axes | None") -> "Axes":
    """Plot a machine's speed after a pulse of power, without and with the links."""
    ax = axes(ax)
    times = np.linspace(0, 15, 1500)
    bus, before, after = pulse_responses(model, closed, times)
    ax.plot(times, 1000 * before, color=_BEFORE, lw=1, label="without links")
    ax.plot(times, 1000 * after, color=_LINKS, lw=1.5, label="with links")
    ax.set(xlabel="time (s)", ylabel="speed against the grid's mean (mHz)", xlim=times[[0, -1]])
    pulse = f"{PULSE_POWER:.0%} of its rating for {PULSE_SECONDS:g} s"
    ax.set_title(f"The machine at bus {bus} after a pulse of {pulse}", fontsize="medium")
    ax.legend(loc="upper right")
    return ax


def _broken_line(segments: Matrix) -> Matrix:
    """Return x and y of one line that NaN breaks into the segments, which draws fast."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    return np.concatenate([segments, gaps], axis=1).reshape(-1, 2).T
