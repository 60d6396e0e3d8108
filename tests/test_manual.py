"""The examples, the notebooks and the manual's code run, at reduced size, and do as they say."""

import dataclasses
import inspect
import json
import os
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from shortcuts import shrink

import pymc_ace as ace

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted(EXAMPLES.glob("*.ipynb"))
NEEDS = {"packages.md": "bambi", "marketing.ipynb": "pymc_marketing"}


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def verify(claims, namespace):
    for claim in claims:
        assert eval(claim, {"np": np, "ace": ace} | namespace), claim


def blocks(page):
    """Each Python block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(r"^```python\n(.*?)^```", text, flags=re.M | re.S)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def prose(path):
    if path.suffix == ".ipynb":
        cells = nbformat.read(path, 4).cells
        return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    return re.sub(r"^```.*?^```", "", path.read_text(encoding="utf-8"), flags=re.M | re.S)


def file_name(path):
    return path.name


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
    "README.md": [
        "np.allclose(table.loc['ld50'][:2], [0.0040, 0.0023], atol=0.0003)",
        "abs(len(enough.design['dose']) - 12) <= 1",
        "abs(result.design['dose'].mean() - 1.769) < 0.01",
    ],
    "answers.md": [
        "abs(table.loc['effect', 'sd_after'] - 3**-0.5) < 0.01",
        "len(enough.design['heat']) == 16",
        "rivals['runs_to_match'].tolist() == [8, 19]",
        "abs(expected_width - 3.92 / 3**0.5) < 0.03 and abs(assurance - 0.22) < 0.04",
        "worth.index[0] == 8",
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
        "second.loss.value < result.loss.value < idata.posterior['ld50'].values.var()",
        "list(where.design['at']) == [2, 2, 2]",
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
        "worth.index[0] == '8 runs'",
        "abs(ace.evaluate({'heat': [-1, -1, 1, 1]}, mixed, model=plots).value - 13 / 6) < 1e-3",
    ],
    "models.md": ["ace.evaluate(design, data={'trials': 5}, model=model).value < -0.5"],
    "power.md": ["np.allclose(table['power'], [0.025, 0.7994], atol=0.03)"],
    "results.md": [
        "table.index[0] == 'two more runs'",
        "len(done) == 6",
        "classical.efficiency_bound > 0.95",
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
    ],
    "saving.md": ["loaded.loss == result.loss"],
    "spaces.md": [
        "sorted(metals.to_dataframe().catalyst) == ['iron', 'nickel', 'zinc']",
        "set(mixed.design['X'][:, 1]) <= {20, 50, 80}",
        "min(*not_long_and_hot(limited.design), within_budget(limited.design)) >= 0",
        "np.array_equal(augmented.design['X'][:2], centre['X'])",
        "len(np.unique(many.design['X'], axis=0)) == 4",
        "len(np.unique(three.design['X'], axis=0)) == 3",
        "len(set(picked.design['patient'])) == 5",
        "shares.design['users'][0] < 600 and shares.design['users'].sum() == 6000",
        "np.allclose(mixture.design['recipe'].sum(axis=1), 1)",
        "split.design['oven'].shape == (4,) and split.design['glaze'].shape == (8,)",
    ],
}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=file_name)
def test_script_prints_a_good_design(script, scratch, capsys, monkeypatch):
    shrink(monkeypatch.setattr)
    monkeypatch.setitem(sys.modules, "pint", None)  # the base install has none
    namespace = runpy.run_path(str(script))
    assert str(namespace["result"]) in capsys.readouterr().out
    verify(CLAIMS[script.name], namespace)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=file_name)
def test_page_does_as_it_says(page, scratch, monkeypatch):
    pytest.importorskip(NEEDS.get(page.name, "pymc"))
    shrink(monkeypatch.setattr, page.name in NEEDS)
    assert page.name in CLAIMS, "A page with code needs an entry in CLAIMS."
    namespace = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    verify(CLAIMS[page.name], namespace)


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=file_name)
def test_notebook_does_as_it_says(path, tmp_path, monkeypatch):
    pytest.importorskip(NEEDS.get(path.name, "pymc"), minversion="1")  # MMM took other arguments
    kernel = tmp_path / "kernels" / "current"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "current", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)  # draw inline

    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    budget = "max_time=5" if path.stem in ("warfarin", "marketing") else ""  # one start is long
    prelude = f"import shortcuts; shortcuts.shrink(setattr, {path.name in NEEDS}, {budget})"
    claims = [nbformat.v4.new_code_cell(f"assert {claim}") for claim in CLAIMS[path.name]]
    notebook.cells = [nbformat.v4.new_code_cell(prelude), *notebook.cells, *claims]
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, kernel_name="current", timeout=None, resources=resources).execute()
    assert pictures(notebook) == stored > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=file_name)
def test_notebook_is_stored_with_clean_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"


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


def signature(function):
    """As the API page writes it: no annotations, and double quotes."""
    full = inspect.signature(function)
    bare = [parameter.replace(annotation=full.empty) for parameter in full.parameters.values()]
    return str(inspect.Signature(bare)).replace("'", '"')


def test_api_page_has_every_public_name_and_signature():
    page = prose(ROOT / "docs" / "api.md")
    without_signature = {"ACE", "Estimate", "Result", "PiGroup", "designs", "dimensional"}
    without_signature |= {"DesignWarning", "UnsupportedModelError"}
    modules = {"": ace, "designs.": ace.designs, "dimensional.": ace.dimensional}
    for prefix, module in modules.items():
        for name in module.__all__:
            arguments = "" if name in without_signature else signature(getattr(module, name))
            assert f"`{prefix}{name}{arguments}`" in page


def test_api_page_has_every_setting_and_its_default():
    page = prose(ROOT / "docs" / "api.md")
    for field in dataclasses.fields(ace.ACE):
        assert f"| `{field.name}` | `{field.default!r}` |".replace("'", '"') in page
