"""Run the manual's examples, and write what they print and draw back into their pages.

    python docs/refresh.py                  # every page; packages.md needs Bambi
    python docs/refresh.py docs/start.md    # or only some

What a Python block prints goes into a `text` block straight after it. If an image comes next, the
block's last figure is saved under that image's name.
"""

import contextlib
import io
import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(
    r"^(?P<block>```python\n(?P<code>.*?)^```\n)"
    r"(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]+)\)\n)?",
    flags=re.M | re.S,
)
WIDTH = ("display.width", 100, "display.max_columns", 20)


def run(example, page, namespace):
    """What one example prints. Its code is padded, so that a traceback gives the page's line."""
    plt.close("all")
    padding = "\n" * example.string.count("\n", 0, example.start("code"))
    printed = io.StringIO()
    namespace["print"] = partial(print, file=printed)  # standard output has PyMC's bars too
    with pd.option_context(*WIDTH):
        exec(compile(padding + example["code"], str(page), "exec"), namespace)
    return "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")


def save_figure(path):
    """With a palette, which makes the file about a third of the size."""
    if not plt.get_fignums():
        raise ValueError(f"The code above {path.name} draws nothing.")
    picture = io.BytesIO()
    plt.savefig(picture, format="png", dpi=100, bbox_inches="tight")
    image = Image.open(picture).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def refresh(page):
    namespace = {"__name__": "manual"}

    def with_output(example):
        printed = run(example, page, namespace)
        if example["image"]:
            save_figure(page.parent / example["path"])
        output = f"\n```text\n{printed}\n```\n" if printed else ""
        return example["block"] + output + (example["image"] or "")

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.name, flush=True)
        refresh(page)
