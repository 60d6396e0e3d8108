"""Imports run one way, as the contributors' page says."""

import ast
import graphlib
from pathlib import Path

import pymc_ace

ROOT = Path(pymc_ace.__file__).parent
# The folders that each may import from, besides itself and the modules at the top.
MAY_IMPORT = {
    "graph": set(),
    "model": {"graph"},
    "simulation": {"graph", "model"},
    "scoring": {"graph", "model", "simulation"},
    "inference": {"graph", "model", "simulation", "scoring"},
    "losses": {"graph", "model", "simulation", "scoring", "inference"},
    "tables": {"model"},
    "space": set(),
    "designs": {"space"},
    "search": {"space"},
    "results": {"search", "tables"},
    "plots": {"results", "search"},
    "studies": {
        "graph",
        "model",
        "simulation",
        "losses",
        "tables",
        "space",
        "search",
        "results",
        "sequential",
    },
    "sequential": {"graph", "model", "losses", "tables", "space", "search", "results"},
}


def imports():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.rglob("*.py")
    }
    found = {name: set() for name in paths if name != "__init__"}
    for name, used in found.items():
        for node in ast.walk(ast.parse(paths[name].read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_ace"):
                for alias in node.names:
                    full = f"{node.module}.{alias.name}".removeprefix("pymc_ace.")
                    used.add(full if full in paths else full.rpartition(".")[0])
    return found


def test_there_is_no_cycle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_folders_import_only_from_those_before_them():
    wrong = []
    for name, used in imports().items():
        folder = name.partition(".")[0]
        others = {other.partition(".")[0] for other in used} & {*MAY_IMPORT, "api"} - {folder}
        if folder != "api" and not others <= MAY_IMPORT.get(folder, set()):
            wrong.append((name, others))
    assert not wrong
