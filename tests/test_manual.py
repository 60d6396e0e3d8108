"""The examples, the notebooks and the manual's code run as they are printed, and do as they say."""

import doctest
import inspect
import json
import re
import runpy
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pymc as pm
import pytensor
import pytest
from nbclient import NotebookClient

import pymc_ace as ace

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
NOTEBOOKS = sorted(EXAMPLES.glob("*.ipynb"))
SCRIPTS = sorted(EXAMPLES.glob("*.py"))
# What a newcomer runs first is in every test run. The other examples go with the notebooks.
FIRST = ("README.md", "start.md", "contributing.md", "helicopter.py")
NEEDS = {"packages.md": "bambi", "bambi_pilot.ipynb": "bambi", "marketing.ipynb": "pymc_marketing"}

refresh = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "refresh.py")))
reference = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "_ext" / "reference.py")))
PAGES = refresh.PAGES


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # The tests turn the C compiler off, which would leave PyMC 5 to sample in plain Python.
    monkeypatch.setattr(pm, "sample", pytensor.config.change_flags(mode="NUMBA")(pm.sample))
    yield
    plt.close("all")


def verify(claims, namespace):
    for claim in claims:
        assert eval(claim, {"np": np, "ace": ace} | namespace), claim


def examples(page):
    return list(refresh.EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def prose(path):
    if path.suffix == ".ipynb":
        cells = nbformat.read(path, 4).cells
        return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    return re.sub(r"^```.*?^```", "", path.read_text(encoding="utf-8"), flags=re.M | re.S)


def file_name(path):
    return path.name


def marked(paths):
    for path in paths:
        yield pytest.param(path, marks=[] if path.name in FIRST else [pytest.mark.gallery])


# What must be true of each file's variables once it has run. The scripts' losses must beat those of
# the paper's classical designs, and cannot be far below the best known.
CLAIMS = {
    "potato.py": ["-4.05 < result.loss.value < -3.4", "result.design['x'].shape == (16, 3)"],
    "poisson.py": ["-5.2 < result.loss.value < -5.05"],
    "helicopter.py": ["0.205 < result.loss.value < 0.23"],
    "beetles.py": [
        "abs(table.loc['ld50', 'sd_after'] - 0.0023) < 0.0002",
        "result.design['dose'].shape == (8,)",
        "abs(np.median(result.design['dose']) - 1.77) < 0.015",
    ],
    "epidemic.py": ["-3.95 < result.loss.value < even.value - 0.1"],
    "sensors.py": ["0.35 < result.design['x'].min() and result.design['x'].max() < 0.85"],
    "warfarin.ipynb": [
        "table.index[0] == 'standard 8' and table.loc['best 3', 'loss'] < -4",
        "abs(local.value + 35.99) < 0.2",
    ],
    "first_design.ipynb": [
        "list(table.index) == ['optimal', 'evenly spaced', 'both ends']",
        "size_table.index[0] == 'optimal, 16'",
        "loaded.loss == result.loss",
    ],
    "beetles.ipynb": [
        "table.index[0] == 'for the LD50'",
        "abs(len(enough.design['dose']) - 12) <= 1",
        "np.ptp(curve.design['dose']) > np.ptp(result.design['dose'])",
    ],
    "paper.ipynb": [
        "list(logistic_table.index) == ['SIL', 'pseudo-Bayesian D', 'CCD']",
        "all(table['diff'].max() < 0.1 for table in poisson_tables.values())",
        "list(helicopter_table.index[:2]) == ['SEL', 'SEL, published']",
        "len(helicopter_table) == 25",
        "np.allclose(sorted(sheets['V']['−log Π₁']), [-1.903, -1.903, 0.351, 0.351], atol=0.002)",
        "figures.shape == (8, 3)",
    ],
    "cluster_trial.ipynb": [
        "abs(enough.size - 38) <= 2",
        "abs(table.loc['no effect', 'power'] - 0.025) < 0.01",
        "larger['power'].max() < 0.8",
    ],
    "bambi_pilot.ipynb": [
        "curve['power'].is_monotonic_increasing",
        "abs(1 - enough.loss.value - 0.8) < 0.03",
    ],
    "epidemic.ipynb": [
        "result.loss.value < -1.75",
        "(table['chosen'] < 0.55 * table['sd_now']).all()",
    ],
    "simulators.md": ["table.index[0] == 'busy'"],
    "optimum.md": ["abs(best - 0.88) < 0.06"],
    "README.md": [
        "np.allclose(np.sort(result.design['dose']), [3.7, 3.7, 6.3, 6.3], atol=0.3)",
        "np.allclose(table['power'], [0.503, 0.801], atol=0.03)",
    ],
    "start.md": [
        "ranking.index[0] == 'optimal'",
        "2 < result.design['dose'].min() < 5 < result.design['dose'].max() < 8",
        "focused.design['dose'].std() < result.design['dose'].std()",
    ],
    "answers.md": [
        "abs(table.loc['effect', 'sd_after'] - 3**-0.5) < 0.01",
        "len(enough.design['heat']) == enough.size == 16",
        "rivals['runs_to_match'].tolist() == [8, 19]",
        "abs(expected_width.value - 3.92 / 3**0.5) < 0.03",
    ],
    "worth.md": [
        "worth.index[0] == 8",
        "abs(net_gain[8] - 3000) < 200 and net_gain[48] < 0",
    ],
    "budget.md": [
        "shares.design['users'][0] < 600 and shares.design['users'].sum() == 6000",
        "0 <= money_left(priced.design) < 10",
        "np.allclose(mixture.design['recipe'].sum(axis=1), 1)",
    ],
    "classical-designs.md": [
        "ccd['X'].shape == (16, 3)",
        "np.allclose(counts['X'][0], [-0.6, -1, 1, -1, 1])",
    ],
    "contributing.md": [
        "'1. mirror each run (in the first step)' in str(with_mirror)",
        "np.allclose(mirrored.design['x'], 2)",
        "abs(ace.evaluate({'x': [1, 2]}, AbsoluteError('b'), model=model).value - 0.326) < 0.04",
        "abs(Antique(term, 256).sample(2048, 0).losses(design).mean() + np.log(6) / 2) < 0.07",
    ],
    "dimensional-analysis.md": ["str(groups['m']) == 'm / (r**3 * rho)'"],
    "follow-up.md": [
        "np.allclose(table.loc['ld50'][:2], [0.0040, 0.0023], atol=0.0003)",
        "table.loc['b', 'sd_after'] > 0.95 * table.loc['b', 'sd_now']",
        "abs(result.design['dose'].mean() - 1.769) < 0.01",
        "abs(again.loc['ld50', 'sd_after'] - 0.004 / 2**0.5) < 0.0003",
        "result.loss.value < idata.posterior['ld50'].values.var()",
        "list(where.design['site_of_run']) == [2, 2, 2]",
        "later.to_dataframe()['t'].tolist() == [20, 21, 22] and '20, 21, 22' in repr(later)",
    ],
    "from-acebayes.md": [
        "abs(result.loss.value + np.log(3)) < 0.1",
        "np.allclose(best.design['x'], 1)",
    ],
    "losses.md": [
        "-np.log(2) < telling.loss.value < -0.1",
        "np.allclose(sorted(local.design['dose']), [-1.5434] * 3 + [1.5434] * 3, atol=0.005)",
        "mistakes.loc['telling', 'loss'] < mistakes.loc['ends only', 'loss'] < 0.5",
        "middle.design['dose'].std() < everything.design['dose'].std()",
        "everything.design['dose'].std() < slope.design['dose'].std()",
        "abs(ace.evaluate({'heat': [-1, -1, 1, 1]}, mixed, model=plots).value - 13 / 6) < 1e-3",
    ],
    "models.md": [
        "result.design['celsius'].max() == 120 and len(set(result.design['celsius'])) == 2",
    ],
    "power.md": [
        "np.allclose(table.loc['no effect', 'power'], 0.025, atol=0.012)",
        "abs(table.loc[('hoped for', 128), 'power'] - 0.7994) < 0.03",
        "abs(enough.size - 128) <= 6",
        "patients['power'].iloc[1] - 0.15 > visits['power'].item() > patients['power'].iloc[0]",
    ],
    "results.md": [
        "table.index[0] == 'optimal, 6 runs'",
        "classical.efficiency_bound > 0.95",
    ],
    "run-sheets.md": [
        "len(done) == 6 and np.allclose(more.design['time'][:6], done['time'])",
    ],
    "packages.md": [
        "set(result.to_dataframe().site) <= {'east', 'west'}",
        "len(both) == 68 and list(table.index) == ['dose']",
    ],
    "marketing.ipynb": [
        "len(ranking) == 3 and ranking.loss.max() < 0",
        "np.allclose(plan.to_dataframe()[channels].to_numpy().sum(), 8 * 190, rtol=0.01)",
    ],
    "sequential.md": [
        "abs(float(session.posterior.posterior['threshold'].mean()) + 1.2) < 0.15",
        "abs(float(session.posterior.posterior['threshold'].std()) - 0.06) < 0.02",
        "np.abs(block['level'] + 1.2).max() < 0.3",
        "resumed.next() == session.next()",
    ],
    "saving.md": [
        "loaded.loss == result.loss",
        "np.array_equal(threaded.design['dose'], result.design['dose'])",
    ],
    "spaces.md": [
        "sorted(metals.to_dataframe().catalyst) == ['iron', 'nickel', 'zinc']",
        "set(result.design['X'][:, 1]) <= {20, 50, 80}",
        "min(*not_long_and_hot(result.design), minutes_left(limited.design)) >= 0",
        "np.array_equal(augmented.design['X'][:2], centre['X'])",
        "one_heat_a_tray(trays.design).min() == 0",
        "len(np.unique(three.design['X'], axis=0)) == 3",
        "len(set(picked.design['patient'])) == 5",
        "split.design['oven'].shape == (4,) and split.design['glaze'].shape == (8,)",
    ],
}


@pytest.mark.parametrize("script", list(marked(SCRIPTS)), ids=file_name)
def test_script_prints_a_good_design(script, scratch, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "pint", None)  # the base install has none
    namespace = runpy.run_path(str(script))
    assert str(namespace["result"]) in capsys.readouterr().out
    verify(CLAIMS[script.name], namespace)


@pytest.mark.parametrize("page", list(marked(filter(examples, PAGES))), ids=file_name)
def test_page_does_as_it_says(page, scratch):
    pytest.importorskip(NEEDS.get(page.name, "pymc"))
    assert page.name in CLAIMS, "A page with code needs an entry in CLAIMS."
    namespace = {"__name__": "manual"}
    for example in examples(page):
        printed = refresh.run(example, page, namespace)
        assert bool(printed) == bool(example["output"]), "Run docs/refresh.py on this page."
        assert bool(plt.get_fignums()) == bool(example["image"])
    verify(CLAIMS[page.name], namespace)


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.gallery
@pytest.mark.parametrize("path", NOTEBOOKS, ids=file_name)
def test_notebook_does_as_it_says(path, tmp_path, monkeypatch):
    oldest = "1" if path.stem == "marketing" else None  # before that, MMM took other arguments
    pytest.importorskip(NEEDS.get(path.name, "pymc"), minversion=oldest)
    kernel = tmp_path / "kernels" / "current"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "current", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # draw inline

    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    claims = [nbformat.v4.new_code_cell(f"assert {claim}") for claim in CLAIMS[path.name]]
    notebook.cells = [*notebook.cells, *claims]
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, kernel_name="current", timeout=None, resources=resources).execute()
    assert pictures(notebook) == stored > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=file_name)
def test_notebook_is_stored_with_clean_outputs(path):
    assert path.name in CLAIMS, "A notebook needs an entry in CLAIMS."
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert "site-packages" not in str(output)  # a warning, with a path of one machine


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.M)
    plain = (re.sub(r"\]\(.*?\)", "", heading).lower() for heading in headings)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in plain}


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=file_name)
def test_relative_links_resolve(path):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(path))):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_every_page_is_in_the_contents():
    contents = ("index.md", "guides.md", "explanations.md", "reference.md")
    text = "\n".join(prose(ROOT / "docs" / name) for name in contents)
    listed = re.findall(r"^\| \[.+?\]\((.+?)\)", text, flags=re.M)
    assert {page.name for page in PAGES} == {"README.md", "index.md", *listed}


@pytest.mark.parametrize("name", reference.public_names())
def test_reference_has_an_example_that_runs(name):
    """The examples themselves are run as doctests."""
    docstring = inspect.getdoc(reference.public_names()[name])
    found = doctest.DocTestParser().get_examples(docstring)
    assert any(doctest.SKIP not in example.options for example in found)


def test_reference_describes_every_setting_of_the_search():
    for name in inspect.signature(ace.ACE).parameters:
        assert re.search(rf"^{name}\b", inspect.getdoc(ace.ACE), flags=re.M)


def test_the_benchmarks_have_filled_in_every_figure():
    page = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    tables = re.findall(r"<!-- measured: .+ -->\n\n((?:\|.*\n)+)", page)
    assert len(tables) == page.count("\n|---") - 1  # the last one holds limits
    for table in tables:
        _, _, *rows = table.splitlines()
        assert all(re.search(r"\d", row) and "|  |" not in row for row in rows)


def test_citation_is_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert f"\nversion: {project['version']}\n" in (ROOT / "CITATION.cff").read_text()
