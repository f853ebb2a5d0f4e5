"""What importing ctrlrobust adds to importing python-control."""

import subprocess
import sys

from benchmarks.harness import Row, seconds

PROBE = """
import time
start = time.process_time()
import control
middle = time.process_time()
import ctrlrobust
print(middle - start, time.process_time() - middle)
"""


def run():
    runs = [subprocess.check_output([sys.executable, "-c", PROBE]).split() for _ in range(5)]
    theirs, ours = (min(map(float, times)) for times in zip(*runs, strict=True))
    measured = f"{seconds(ours)}: adds {ours / theirs:.2%} to `import control` ({seconds(theirs)})"
    yield Row("`import ctrlrobust`", measured, "≤ 20%", ours <= 0.2 * theirs, "loads on first use")
