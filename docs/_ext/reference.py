"""Make a page of each public name's docstring, and list those pages on the reference page."""

import inspect
import shutil
from pathlib import Path

import pymc_ace

# By the module of the package that defines a name.
SECTIONS = {
    "api": "Calls",
    "losses": "Losses and rules",
    "space": "Spaces",
    "results": "Results",
    "estimate": "Results",
    "plots": "Plots",
    "search": "Search methods",
    "designs": "Classical designs",
    "dimensional": "Dimensional analysis",
    "errors": "Errors and warnings",
}


def public_names(module=pymc_ace, prefix=""):
    """Each public object by its name within the package, such as "designs.full_factorial"."""
    found = {}
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            found |= public_names(member, f"{name}.")
        else:
            found[prefix + name] = member
    return found


def section(name, member):
    home = "plots" if name.startswith("plot_") else member.__module__.split(".")[1]
    return SECTIONS.get(home, "Other names")


def page(name, member):
    module, _, own_name = f"pymc_ace.{name}".rpartition(".")
    heading = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module}\n\n"
    if inspect.isclass(member):
        return f"{heading}.. autoclass:: {own_name}\n   :members:\n"
    return f"{heading}.. autofunction:: {own_name}\n"


def write_pages(app):
    folder = Path(app.srcdir) / "api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, member in public_names().items():
        (folder / f"pymc_ace.{name}.rst").write_text(page(name, member), encoding="utf-8")


def list_pages(app, docname, source):
    if docname != "reference":
        return
    sections = {heading: [] for heading in SECTIONS.values()}
    for name, member in public_names().items():
        sections.setdefault(section(name, member), []).append(name)
    for heading, names in sections.items():
        entries = "".join(f"   {name}\n" for name in names)
        source[0] += (
            f"\n## {heading}\n\n```{{eval-rst}}\n.. currentmodule:: pymc_ace\n\n"
            f".. autosummary::\n   :toctree: api\n   :nosignatures:\n\n{entries}```\n"
        )


def hide_private_signature(app, what, name, member, options, signature, returns):
    """A class with private arguments, such as Result, is not one that users make."""
    if what == "class" and ", _" in (signature or ""):
        return "", None
    return None


def read_reference_again(app, env, added, changed, removed):
    return ["reference"]  # its source does not change when a name is added


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages, priority=600)  # after the page's own contents
    app.connect("autodoc-process-signature", hide_private_signature, priority=400)
    app.connect("env-get-outdated", read_reference_again)
    return {"parallel_read_safe": True}
