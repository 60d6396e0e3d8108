"""Take the site's contents from plain Markdown, so that the pages read well in the repository too.

On a contents page, each table row that opens with a link adds that page to the navigation.
"""

import re

CONTENTS_PAGES = ("index", "guides", "explanations", "reference")


def add_toctree(app, docname, source):
    if docname in CONTENTS_PAGES:
        rows = re.findall(r"^\| \[(.+?)\]\(([\w-]+)\.md\)", source[0], flags=re.M)
        entries = "\n".join(f"{title} <{page}>" for title, page in rows)
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"


def setup(app):
    app.connect("source-read", add_toctree)
    return {"parallel_read_safe": True}
