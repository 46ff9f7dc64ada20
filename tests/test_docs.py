"""The code in the manual and the docstrings runs, and the links lead somewhere."""

import ast
import importlib
import inspect
import re

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from conformance import BOUNDS, NODES, PROBES, draw, fitted
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import ROOT, docstring_examples
from interface import PACKAGES
from scipy import stats

import botorch_ext
from botorch_ext import acquisition, models, plots, problems, trust_region
from botorch_ext.optimizer.study import Study
from botorch_ext.running.replication import Output

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NEEDS_ITS_OWN_ENVIRONMENT = {"simopt.md"}
SLOW = {"study.md", "botorch_ext.api", "botorch_ext.front", "botorch_ext.acquisition.region"}


def marks(name):
    return [pytest.mark.slow] if name in SLOW else []


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


def wording(text):
    """The lines without their numbers, which differ between processors."""
    return {" ".join(re.sub(r"[-+]?\d[\d,.]*", "0", line).split()) for line in text.splitlines()}


def stock_is_as_the_page_says(result, **_):
    assert result.x["stock"] == pytest.approx(stats.gamma(4, scale=25).ppf(0.8), abs=15)
    assert result.improvement.interval[0] > 0
    assert result.gap < np.ptp(result.interval) / 2


def clinic_is_as_the_page_says(result, table, bad_day, **_):
    assert (result.x["nurses"], table.best) == (4, "cheapest")
    assert result.x["clerk_hours"] == pytest.approx(5, abs=1)
    assert result.gap < 50
    assert table.outputs["one nurse fewer"][bad_day].mean > 10
    assert table.outputs["five minutes"][bad_day].mean < 5
    assert table.differences["five minutes"]["cost"].mean < 0
    assert result.predict({"nurses": 4, "clerk_hours": 8})[bad_day].mean == pytest.approx(7, abs=1)


# The pages that show what they print, and a check of what they conclude from it.
CONCLUSIONS = {"optimising.md": stock_is_as_the_page_says, "study.md": clinic_is_as_the_page_says}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=marks(p.name), id=name(p))
        for p in PAGES
        if blocks(p) and p.name not in NEEDS_ITS_OWN_ENVIRONMENT
    ],
)
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    torch.manual_seed(0)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, name(page), "exec"), namespace)
    if page.name in CONCLUSIONS:
        shown = re.findall(r"^```text\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
        assert wording("".join(shown)) - wording(capsys.readouterr().out) <= {"..."}
        CONCLUSIONS[page.name](**namespace)


def test_the_example_of_a_new_method_works():
    namespace = {}
    exec(blocks(ROOT / "docs/contributing.md")[0], namespace)

    class GreedyStudy(Study):
        def _method_class(self):
            return namespace["Greedy"]

    study, rng = GreedyStudy([(0, 5)], 60, maximize=True), np.random.default_rng(0)
    while not study.done:
        for task in study.ask():
            outputs = rng.normal(-((task.x[0] - 1.5) ** 2), 0.1, task.size).tolist()
            study.outstanding.arrive(task.x, task.first, [*map(Output, outputs)])
        study.flush()
    assert study.result().x == pytest.approx([1.5], abs=0.2)


def missing_from_docstring(value):
    """The sections and the arguments that a public function or class leaves out."""
    text = inspect.cleandoc(value.__doc__ or "")
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n?|\n)+)", text, re.MULTILINE))
    missing = [] if ">>> " in sections.get("Example", "") else ["Example"]
    if not inspect.isclass(value):
        missing += [] if "Returns" in sections else ["Returns"]
    elif "Attributes" in sections and "Args" not in sections:
        return missing  # a result or an error, which users get and never build
    described = re.findall(r"^    \**(\w+):", sections.get("Args", ""), re.MULTILINE)
    return missing + [name for name in inspect.signature(value).parameters if name not in described]


def test_the_check_of_docstrings_finds_what_is_missing():
    def function(a, b):
        """Add.

        Args:
            a: A number.
        """

    assert missing_from_docstring(function) == ["Example", "Returns", "b"]


@pytest.mark.parametrize("package", [*PACKAGES, "botorch_ext.trust_region"])
def test_public_names_have_their_arguments_result_and_an_example(package):
    if package.endswith("simopt"):
        pytest.importorskip("simopt")
    module = importlib.import_module(package)
    found = {name: missing_from_docstring(getattr(module, name)) for name in module.__all__}
    assert {name: missing for name, missing in found.items() if missing} == {}


def modules_with_examples():
    paths = [p for p in sorted((ROOT / "botorch_ext").rglob("*.py")) if ">>>" in p.read_text()]
    names = [".".join(p.relative_to(ROOT).with_suffix("").parts) for p in paths]
    return [module for module in names if "integrations" not in module]  # their own tests run those


@pytest.mark.parametrize(
    "module", [pytest.param(m, marks=marks(m)) for m in modules_with_examples()]
)
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    """They may take for granted BoTorch's usual imports, some data and a fitted `model`."""
    monkeypatch.chdir(tmp_path)
    train_X, train_Y = draw()
    given = {
        name: getattr(p, name)
        for p in (botorch_ext, acquisition, models, problems, trust_region)
        for name in p.__all__
    }
    usual = (
        fit_gpytorch_mll,
        ExactMarginalLogLikelihood,
        SingleTaskGP,
        optimize_acqf,
        optimize_acqf_discrete,
    )
    given |= {value.__name__: value for value in usual}
    given |= {"torch": torch, "np": np, "train_X": train_X, "train_Y": train_Y, "bounds": BOUNDS}
    given["plots"] = plots
    given |= {"test_X": PROBES[:, None], "candidates": NODES[::9], "model": fitted("additive")}
    given["region"] = trust_region.TrustRegion(BOUNDS).update(given["model"])
    assert docstring_examples(module, given) > 0


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_troubleshooting_quotes_the_code_and_has_a_row_for_each_place_that_warns():
    paths = (ROOT / "botorch_ext").rglob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    texts = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    page = (ROOT / "docs/troubleshooting.md").read_text()
    quotes = [re.findall(r'^\| "(.+?)"', part, re.MULTILINE) for part in page.split("## Errors")]
    assert [q for part in quotes for q in part if not any(q in text for text in texts)] == []
    calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "warnings.warn"]
    # One call in the driver gives three warnings, and so does that of `fit_to_precision`.
    assert len(quotes[0]) == len(calls) + 4
