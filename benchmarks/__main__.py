"""Run the benchmarks on one thread and print their table in Markdown.

Rows that miss their target are listed again at the end, and make the exit status 1.
"""

import argparse
import os
import pkgutil
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

PACKAGES = ["numpy", "scipy", "control", "slycot", "cvxopt", "picos", "cvxpy", "clarabel", "rsome"]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main() -> None:
    found = {module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])}
    topics = sorted(name for name in found - {"harness"} if not name.startswith("_"))
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"some of {', '.join(topics)}; default: all")
    chosen = parser.parse_args().topics or topics
    if unknown := set(chosen) - set(topics):
        parser.error(f"no benchmark named {', '.join(unknown)}")

    for threads in ("OMP", "OPENBLAS", "MKL", "RAYON"):  # read when the libraries first load
        os.environ[f"{threads}_NUM_THREADS"] = "1"
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    print(f"{processor()}, one thread; Python {platform.python_version()}, {versions}.\n")
    print("| Task | ctrlrobust | Peer | Agreement |\n|---|---|---|---|")
    missed = []
    for topic in chosen:
        for row in import_module(f"benchmarks.{topic}").run():
            print(f"| {row.task} | {row.measured} | {row.peer} | {row.answers} |", flush=True)
            if not row.met:
                missed.append(f"Missed {row.target}: {row.task}; {row.measured}; {row.peer}")
    sys.exit("\n".join(missed) or None)


if __name__ == "__main__":
    main()
