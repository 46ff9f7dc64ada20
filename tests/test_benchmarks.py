"""The benchmarks' command starts, resumes, measures the version that is asked for, and adds up."""

import argparse
import importlib
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT
from scipy import stats

from benchmarks import runner, tables
from benchmarks.__main__ import STUDIES, main

OPTIONAL = {"ax", "moocore"}


def plan_of(study):
    try:
        return importlib.import_module(f"benchmarks.studies.{study}").STUDY
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL:
            raise
        pytest.skip(f"It needs {error.name}.")


def documented(study):
    text = "\n".join(page.read_text() for page in (ROOT / "docs/benchmarks").glob("*.md"))
    return re.findall(rf"python -m benchmarks {study}\b([^`\n]*)", text)


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_has_help_and_takes_the_commands_of_its_page(study, capsys):
    plan = plan_of(study)
    with pytest.raises(SystemExit, match="0"):
        main([study, "--help"])
    assert f"python -m benchmarks {study}" in capsys.readouterr().out
    assert documented(study)
    for words in documented(study):
        assert plan.parse(study, "", shlex.split(words)).parts


def test_the_version_on_the_python_path_comes_before_the_checkout(tmp_path):
    (tmp_path / "botorch_ext.py").write_text("raise SystemExit(7)")
    command = [sys.executable, "-m", "benchmarks", "releases", "--help"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert subprocess.run(command, cwd=ROOT, env=environment).returncode == 7


def test_only_missing_runs_are_made_and_a_crash_counts_only_for_a_peer(tmp_path):
    made = []

    def run(problem, method, seed):
        made.append((method, seed))
        return {"loss": 1 / seed}

    def complete(methods, seeds):
        paths = {"results": tmp_path / "ours", "peers": tmp_path / "theirs"}
        settings = {"problems": ["p"], "ours": ["auto"], "report": False, **paths}
        return runner.complete(argparse.Namespace(methods=methods, seeds=seeds, **settings), run)

    complete(["auto", "peer"], [1, 2])
    complete(["peer"], [0])
    runs = complete(["auto"], [2, 4])
    assert made == [("auto", 1), ("peer", 1), ("auto", 2), ("peer", 2), ("peer", 0), ("auto", 4)]
    assert [runs.of("p", method).mean("loss") for method in ("auto", "peer")] == [0.375, 0.75]
    assert {r["method"] for r in runner.Runs.read(tmp_path / "theirs")} == {"peer"}
    with pytest.raises(ZeroDivisionError):
        complete(["auto"], [0])


def test_the_interval_of_a_geometric_mean_is_that_of_a_t_test_of_the_logarithms():
    ratios = [0.3, 0.5, 1.2, 2.0, 0.1]
    low, high = np.exp(stats.ttest_1samp(np.log(ratios), 0).confidence_interval())
    expected = f"{stats.gmean(ratios):.3g} ({low:.3g} to {high:.3g})"
    assert tables.geometric_mean(ratios) == expected
    assert tables.geometric_mean([*ratios, 0.0, np.inf]) == f"{expected} on 5 of 7"
