"""The ``ctrlrobust`` command. It parses and prints; `ctrlrobust.grid` does the work."""

import argparse
import io
import json
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import ctrlrobust
from ctrlrobust.errors import CtrlRobustError, ModelError

# The library's messages name its keywords. At the command line, these are the flags.
_FLAGS = {
    r'\b(network|model|loads|turbines|goal)="(\w+)"': r"--\1 \2",
    r"\bsimulate=True": "--simulate",
    r"\bGive jobs or scheduler": "Give --jobs or --scheduler",
    r'load_case\(\.\.\., machines=\{"D": 2\}\) or a CSV file': "--D 2 or a --machines file",
    r"\b(dynamics|machines|coordinates|frequency)=(?: (?:in|to) load_case)?(?!\S)": r"--\1",
    r"machines, entry 0: (H|D|xd) is": r"--\1 is",
    r"\bband_hz\b": "--band",
    r"(?<=: )(links|inertia|damping|loading|outages|epsilon|beta|frequency) must": r"--\1 must",
    r"(?<=: )(pll|delay|rating|jobs) must": r"--\1 must",
    r"(?<=, so )(links|candidates|existing|goal)(?= has no effect)": r"--\1",
    r"\brng must be .*, not": "--seed must be a non-negative integer, not",
    r"\b(terminal|time|min|max|power)_(limit|rating|length|scale|damping|kv)\b": r"--\1-\2",
    r"\b(converter|outage|fault)_(lag|list|bus)\b": r"--\1-\2",
}
_LOADS = "file", "impedance", "current", "power"
_WORKERS = "--jobs", "--scheduler"
# With fewer generators than this, a classical study is over before workers would have helped.
_WORTH_WORKERS = 30


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    options = _parsed(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            _run(_recorded(words), **options)
    except CtrlRobustError as error:
        _say(f"error: {error}")
        return 1
    except MemoryError:
        _say("error: the machine ran out of memory.")
        return 1
    except KeyboardInterrupt:
        _say("interrupted.")
        return 130
    except BrokenPipeError:  # the reader has gone; keep Python from complaining at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _parsed(words: list[str]) -> dict[str, Any]:
    """Parse the command line. A flag that takes several values leaves the cases that follow it."""
    parser = _parser()
    options = vars(parser.parse_args(words))
    is_own = {
        "dynamics": lambda word: word.lower().endswith(".dyr"),
        "contingencies": lambda word: word.lower().endswith((".con", ".csv", ".xlsx", ".txt")),
        "loads": lambda word: word in _LOADS,
    }
    cases = options.setdefault("case", [])
    for name in is_own if not cases else ():
        if name in options:
            first, *others = options[name]
            options[name] = [first, *filter(is_own[name], others)]
            cases += [word for word in others if not is_own[name](word)]
    if not cases:
        parser.error("the following arguments are required: CASE")
    if "loads" in options:
        kinds = tuple(",".join(options["loads"]).split(","))
        if len(kinds) > 2 or not set(kinds) <= set(_LOADS):
            parser.error(f"--loads takes one of {', '.join(_LOADS)}, or one for P and one for Q")
        options["loads"] = kinds if kinds[1:] else kinds[0]
    return options


def _recorded(words: Sequence[str]) -> str:
    """Return the command without the choice of workers, which changes no result."""
    kept, rest = ["ctrlrobust"], iter(words)
    for word in rest:
        if word in _WORKERS:
            next(rest)
        elif word.partition("=")[0] not in _WORKERS:
            kept.append(word)
    return shlex.join(kept)


def _run(
    typed: str,
    command: str,
    case: list[str],
    as_json: bool = False,
    report: str | None = None,
    **options: Any,
) -> None:
    from ctrlrobust.grid.hvdc.provenance import provenance
    from ctrlrobust.runtime.output import require_writable
    from ctrlrobust.runtime.parallel import worker_pool

    made = provenance({"case": case} | options, typed)
    if report is not None:
        require_writable(report)
        _refuse_to_overwrite(report, [each["path"] for each in made["inputs"]])
    dynamics = options.pop("dynamics", [None])
    if len(dynamics) not in (1, len(case)):
        raise ModelError(
            f"--dynamics names {len(dynamics)} files for {len(case)} case{'s' * (len(case) > 1)}. "
            "Give one for all, or one for each in the same order."
        )
    data = _take(options, "coordinates", "frequency", "machines", "H", "D", "xd'")
    cases = [_load(path, data | {"dynamics": dyr}) for path, dyr in zip(case, cycle(dynamics))]
    workers = _take(options, "jobs", "scheduler")
    if not workers and not _is_long(command, cases[0], options):
        workers = {"jobs": 1}
    work = ctrlrobust.grid.hvdc_study if command == "hvdc" else ctrlrobust.grid.hvdc_placement
    with worker_pool(**workers) as executor:
        result = replace(work(cases, executor=executor, **options), provenance=made)
    try:
        print(json.dumps(result.to_dict(), indent=2) if as_json else result, flush=True)
    finally:
        if report is not None:
            result.write_report(report)


def _load(path: str, data: dict[str, Any]) -> "ctrlrobust.grid.Case":
    """Read a case. Values for all machines override its files, and the table overrides those."""
    load_case = ctrlrobust.grid.load_case
    case = load_case(path, **_take(data, "dynamics", "coordinates", "frequency"))
    if for_all := _take(data, "H", "D", "xd'"):
        case = load_case(case, machines=for_all)
    return load_case(case, **data)


def _is_long(command: str, case: "ctrlrobust.grid.Case", options: dict[str, Any]) -> bool:
    """Tell whether the work is likely to gain from several processes."""
    if case.dynamics or "min_damping" in options or options.get("goal") == "damping":
        return True
    return command == "hvdc" and len(case.gen) >= _WORTH_WORKERS


def _take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def _refuse_to_overwrite(report: str, paths: Sequence[str]) -> None:
    inputs = filter(os.path.isfile, paths)
    if os.path.exists(report) and any(os.path.samefile(report, path) for path in inputs):
        raise ModelError(f"The report would overwrite the input file {report}. Name another.")


def _say(message: str) -> None:
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    print(f"ctrlrobust: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "ctrlrobust", description="HVDC studies on power grids.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=ctrlrobust.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in {
        "hvdc": "place links, tune their controllers, and check the damping criterion",
        "place": "only place the links",
    }.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        _add_case(command)
        _add_siting(command)
        _add_links(command)
        if name == "hvdc":
            _add_design(command)
            _add_checks(command)
        add = command.add_argument_group("workers").add_argument
        add("--jobs", type=int, metavar="N", help="processes (default: all cores, for long work)")
        add("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")
        add = command.add_argument_group("output").add_argument
        add("--json", dest="as_json", action="store_true", help="print JSON instead of text")
        add("--report", metavar="HTML", help="also write a self-contained page")
    return parser


def _add_case(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "case",
        nargs="*",
        metavar="CASE",
        help="a bundled case such as new_england, or a .m, .mat, .raw, .rawx or pandapower .json "
        "file; further cases are other operating points of the same grid",
    )
    add = command.add_argument_group("grid").add_argument
    add(
        "--dynamics",
        nargs="+",
        action="extend",
        metavar="DYR",
        help="the .dyr file that goes with the .raw files, or one for each",
    )
    add("--H", type=float, metavar="SECONDS", help="every machine's H (default: the file's, or 5)")
    add("--D", type=float, metavar="PU", help="every machine's D (default: the file's, or 2)")
    add(
        "--xd",
        dest="xd'",
        type=float,
        metavar="PU",
        help="every machine's xd' (default: the file's, or 0.3)",
    )
    add("--machines", metavar="CSV", help="bus, and any of H, D, xd' and rating; overrides those")
    add("--coordinates", metavar="CSV", help="bus, and latitude and longitude or x and y")
    add("--frequency", type=float, metavar="HZ", help="default: the file's, or else 60")
    add("--network", choices=["ac", "lossless"], help="lossless needs no power flow (default: ac)")
    add(
        "--model",
        choices=["classical", "detailed"],
        help="default: detailed if the .dyr file has such models and ANDES is installed",
    )
    add(
        "--loads",
        nargs="+",
        metavar="KIND",
        help="the loads of a detailed model: file (the default), impedance, current or power; or "
        "one kind for P and one for Q",
    )
    add(
        "--turbines",
        choices=["torque", "power"],
        help="what a detailed model takes a turbine's output for (default: torque)",
    )


def _add_siting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("placement").add_argument
    add("--links", type=int, metavar="N", help="how many links (default: 1, or all existing ones)")
    add("--existing", action="store_true", help="use the case's DC lines, and build no new link")
    add("--candidates", metavar="CSV", help="from_bus and to_bus (default: all generator pairs)")
    add("--terminal-limit", type=int, metavar="N", help="links at one bus (default: 1)")
    add("--min-rating", type=float, metavar="MVA", help="least machine rating at a terminal")
    add("--min-kv", type=float, metavar="KV", help="lowest voltage level of a terminal")
    add("--max-kv", type=float, metavar="KV", help="highest voltage level of a terminal")
    add("--min-length", type=float, metavar="KM", help="shortest link; needs coordinates")
    add("--max-length", type=float, metavar="KM", help="longest link; needs coordinates")
    add(
        "--band",
        dest="band_hz",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="frequencies of the criterion, in Hz (default: 0.1 1.1); if given, of the scores too",
    )
    add(
        "--min-damping",
        type=_ratio,
        metavar="RATIO",
        help="damping that each mode in the band needs, as 0.05 or 5%% (the default)",
    )
    add(
        "--goal",
        choices=["cost", "damping"],
        help="what links and controllers are chosen for (default: damping on a detailed model or "
        "with --min-damping, otherwise cost)",
    )


def _ratio(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no ratio such as 0.05 or 5%") from None


def _add_links(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("links").add_argument
    add(
        "--rating",
        type=float,
        metavar="MW",
        help="power that a link may move either way (default: what an existing line can spare, "
        "or 5%% of the machines' rating, up to 1000)",
    )
    add("--pll", type=float, metavar="SECONDS", help="lag of the measurement (default: 0.05)")
    add("--converter-lag", type=float, metavar="SECONDS", help="lag of the power (default: 0.03)")
    add(
        "--delay",
        type=float,
        nargs="+",
        metavar="SECONDS",
        help="delay of the far terminal's frequency, or its range (default: 0 0.1)",
    )


def _add_design(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("uncertainty and design").add_argument
    add("--design", metavar="JSON", help="judge the links of this earlier study; tune nothing")
    add(
        "--inertia-spread",
        "--inertia",
        dest="inertia",
        type=float,
        metavar="FRACTION",
        help="spread of each H (default: 0.3, or 0.1 if a .dyr file gives them all)",
    )
    add(
        "--damping-spread",
        "--damping",
        dest="damping",
        type=float,
        metavar="FRACTION",
        help="spread of each D (default: 0.3, or 0 on a detailed model)",
    )
    add("--loading", type=float, metavar="FRACTION", help="spread of the total load (default: 0)")
    add(
        "--contingencies",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="outages that must each meet the criterion, as PSS/E .con, CSV or .xlsx files",
    )
    add("--outage-list", metavar="FILE", help="another name for --contingencies")
    add(
        "--outages",
        type=float,
        metavar="P",
        help="probability of an outage; without a list, of any branch (default: 0, or each listed "
        "one is as likely as none)",
    )
    add(
        "--power-scale",
        type=float,
        metavar="MW",
        help="link power that costs as much as a radian of swing; more gives higher gains "
        "(default: a tenth of the machines' rating)",
    )
    add("--epsilon", type=float, help="the guarantee's risk (default: 0.05)")
    add("--beta", type=float, help="one minus its confidence (default: 1e-6)")
    add("--seed", dest="rng", type=int, default=0, metavar="S", help="of scenarios (default: 0)")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for the search, and for each margin (default: 60; a search for damping has none)",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: for long work at a terminal)",
    )


def _add_checks(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("checks").add_argument
    add(
        "--margins",
        action=argparse.BooleanOptionalAction,
        help="prove the margins in delay, gain and inertia (default: yes)",
    )
    add("--simulate", action="store_true", help="run a fault in ANDES's nonlinear simulation")
    add("--fault-bus", type=int, metavar="BUS", help="default: one that excites the weakest mode")
