"""Run the Python blocks of manual pages and save their figures.

``python docs/run_examples.py placement`` writes ``docs/figures/placement-1.png`` and so on.
"""

import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

DOCS = Path(__file__).resolve().parent


def run_page(page: Path, namespace: dict[str, object]) -> int:
    """Run a page's ``python`` blocks in order, in this namespace, and return how many ran."""
    text = page.read_text(encoding="utf-8")
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    namespace["__name__"] = "__main__"
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # tracebacks give the page's lines
        exec(compile(padding + block[1], str(page), "exec"), namespace)
    return len(blocks)


if __name__ == "__main__":
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    for topic in sys.argv[1:] or ["README", *(page.stem for page in DOCS.glob("*.md"))]:
        with TemporaryDirectory() as scratch, chdir(scratch):  # some pages write files
            run_page((DOCS.parent if topic == "README" else DOCS) / f"{topic}.md", {})
        for count, number in enumerate(pyplot.get_fignums(), start=1):
            pyplot.figure(number).savefig(DOCS / "figures" / f"{topic}-{count}.png", dpi=90)
        pyplot.close("all")
