"""Saving and loading results."""

import json
import os
import pickle
from dataclasses import fields, replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_ace as ace
from pymc_ace.results import storage
from pymc_ace.search.multistart import Search
from pymc_ace.search.start import Start

QUICK = {"starts": 2, "cores": 1, "random_seed": 2**70, "progressbar": False}


@cache
def model():
    with pm.Model(coords={"part": ["a/b", "µ $"], "well": list("ABCD")}) as model:
        x = pm.Data("X", np.zeros((4, 2)), dims=("well", "part"))
        n, gain = pm.Data("n", [1, 1, 1, 1], dims="well"), pm.Data("gain", 1.0)
        block = pm.Data("block", [0, 0, 1, 1], dims="well")
        mean = gain * n * (x @ pm.Normal("b", shape=2)) + pm.Normal("u", shape=2)[block]
        pm.Normal("y", mean, 1, observed=np.zeros(4), dims="well")
    return model


@cache
def result():
    space = {"X": (-1, 1), "n": ace.Levels([1, 2])}
    method = ace.ACE(max_sweeps=1, draws=8, tolerance=np.float32(0.5), polish=np.False_)
    fixed = {"X": [[0.1, 0.2]], "n": [1]}
    return ace.optimize(
        space, "v", data={"gain": 2}, fixed=fixed, method=method, model=model(), **QUICK
    )


@pytest.fixture
def path(tmp_path):
    result().save(tmp_path / "design é.nc")
    return tmp_path / "design é.nc"


def assert_same(loaded, saved):
    for name in ("design", "data"):
        assert list(getattr(loaded, name)) == list(getattr(saved, name))
        for key, values in getattr(saved, name).items():
            np.testing.assert_array_equal(getattr(loaded, name)[key], values, strict=True)
    for name in ("loss", "gain", "converged", "interrupted", "warnings", "settings"):
        assert getattr(loaded, name) == getattr(saved, name)
    xr.testing.assert_identical(loaded.trace, saved.trace)
    pd.testing.assert_frame_equal(loaded.to_dataframe(), saved.to_dataframe())
    assert (repr(loaded), loaded._repr_html_()) == (repr(saved), saved._repr_html_())


def test_everything_comes_back(path):
    loaded = ace.load(path)
    assert_same(loaded, result())
    assert loaded.settings["versions"]["pymc"] == pm.__version__
    for seed in range(4):
        first, second = (
            r.to_dataframe(randomize=True, random_seed=seed) for r in (loaded, result())
        )
        pd.testing.assert_frame_equal(first, second)
    # The data and the settings to predict at travel with it.
    estimate = ace.evaluate(loaded, "v", model=model(), draws=16, random_seed=1)
    assert estimate.value == pytest.approx(result().loss.value)
    loaded.save(path)
    assert_same(ace.load(str(path)), result())


def test_a_scalar_result_of_minimize_comes_back(path):
    saved = ace.minimize(lambda x, draws, rng: (x - 0.5) ** 2, 0.0, (-1, 1), **QUICK)
    saved.save(path)
    assert_same(ace.load(path), saved)


def test_every_field_of_a_start_comes_back(path):
    """Storage names each field, so it would drop a new one in silence."""
    start = Start(index=0, x=np.array([0.25, 0.5]), trace=(2.0, 1.0))
    starts = [start, Start(index=1)]
    for field in fields(Start):
        if isinstance(field.default, bool):
            starts.append(replace(start, **{field.name: not field.default}))
        elif isinstance(field.default, int | float | str):
            starts.append(replace(start, **{field.name: type(field.default)(7)}))
    checkpoint = storage.Checkpoint(Search(starts=starts), {}, np.ones(1), np.ones((1, 2)), {})
    storage.write(path, vars(result()), checkpoint)
    _, loaded = storage.read(path)
    np.testing.assert_equal(list(map(vars, loaded.search.starts)), list(map(vars, starts)))


def test_the_file_is_plain_netcdf(path):
    dataset = xr.load_dataset(path, engine="h5netcdf")
    assert dataset.attrs["pymc_ace_format"] == 2
    key = json.loads(dataset.attrs["header"])["design"]["X"]
    np.testing.assert_array_equal(dataset[key], result().design["X"])
    assert all(variable.dtype.kind in "iuf" for variable in dataset.variables.values())


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        result().save(path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0, 0.001, 0.1, 0.5, 0.999])
def test_a_truncated_file(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="damaged or cut short"):
        ace.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("x,y\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps({"x": 1})),
        lambda path: xr.Dataset({"x": ("run", [1.0])}).to_netcdf(path, engine="h5netcdf"),
    ],
)
def test_a_foreign_file(path, write):
    write(path)
    with pytest.raises(ValueError, match="not a pymc-ace result"):
        ace.load(path)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [({"pymc_ace_format": 3}, "format 3.*Upgrade"), ({"header": "[]"}, "damaged")],
)
def test_a_newer_or_altered_file(path, attributes, message):
    dataset = xr.load_dataset(path, engine="h5netcdf").assign_attrs(attributes)
    dataset.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match=message):
        ace.load(path)


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="Create it first"):
        result().save(tmp_path / "absent" / "design.nc")
    with pytest.raises(IsADirectoryError, match="Give a file name"):
        result().save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        ace.load(tmp_path / "absent.nc")
