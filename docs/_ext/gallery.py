"""Show every notebook in examples/ as it is stored, with its first picture as a thumbnail.

Sphinx reads only below docs/, so the examples are copied there and the links follow them.
"""

import base64
import json
import shutil
from pathlib import Path

from sphinx.util import logging

logger = logging.getLogger(__name__)

CARD = """
:::{{grid-item-card}} {title}
:img-top: examples/{name}.png
:img-alt: A plot from this notebook
:link: examples/{name}
:link-type: doc
:::
"""


def examples(app):
    return Path(app.srcdir).parent / "examples"


def first_picture(path):
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        for output in cell.get("outputs", []):
            if picture := output.get("data", {}).get("image/png"):
                return base64.b64decode("".join(picture))
    logger.warning("%s has no stored picture to serve as its thumbnail", path.name)
    return b""


def title(path):
    opening = json.loads(path.read_text(encoding="utf-8"))["cells"][0]
    return "".join(opening["source"]).splitlines()[0].removeprefix("# ")


def copy_examples(app):
    copies = Path(app.srcdir) / "examples"
    shutil.rmtree(copies, ignore_errors=True)
    copies.mkdir()
    for script in examples(app).glob("*.py"):
        shutil.copy(script, copies)
    for notebook in examples(app).glob("*.ipynb"):
        text = notebook.read_text(encoding="utf-8").replace("](../docs/", "](../")
        (copies / notebook.name).write_text(text, encoding="utf-8")
        (copies / f"{notebook.stem}.png").write_bytes(first_picture(notebook))


def cards(app):
    """The first design leads, and the others follow by name."""
    notebooks = sorted(examples(app).glob("*.ipynb"))
    notebooks.sort(key=lambda path: path.stem != "first_design")
    grid = "".join(CARD.format(title=title(path), name=path.stem) for path in notebooks)
    entries = "\n".join(f"examples/{path.stem}" for path in notebooks)
    return (
        f"::::{{grid}} 1 2 2 3\n:gutter: 3\n:class-container: gallery\n{grid}::::\n\n"
        f"```{{toctree}}\n:hidden:\n\n{entries}\n```\n"
    )


def edit_page(app, docname, source):
    source[0] = source[0].replace("](../examples/", "](examples/")
    if docname == "gallery":
        source[0] = source[0].replace("<!-- thumbnails -->", cards(app))


def read_gallery_again(app, env, added, changed, removed):
    return ["gallery"]  # its source does not change when a notebook does


def setup(app):
    app.connect("builder-inited", copy_examples)
    app.connect("source-read", edit_page)
    app.connect("env-get-outdated", read_gallery_again)
    return {"parallel_read_safe": True}
