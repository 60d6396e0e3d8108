"""The switches of `benchmarks/ablate.py` are edits of the source, so they must keep up with it."""

import importlib
import os
from pathlib import Path


def test_each_switch_matches_its_file_once_and_names_known_workloads(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # the script sets some variables
    monkeypatch.syspath_prepend(Path(__file__).parent / "benchmarks")
    ablate = importlib.import_module("ablate")
    switches = [switch for area in ablate.AREAS for switch in area.SWITCHES]
    assert len(switches) == len(ablate.SWITCHES), "Two switches have the same name."
    for switch in switches:
        compile(ablate.edited_source(switch), switch.name, "exec")
        assert set(switch.workloads) <= {*ablate.SEARCHES, *ablate.ESTIMATES}, switch.name
