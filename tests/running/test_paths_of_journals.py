"""The ways in which people write a journal's path."""

import os
import pickle
from pathlib import Path

import pytest

from botorch_ext import JournalError, Optimizer, minimize, read_journal

QUICK = {"space": [(0, 1)], "budget": 6, "method": "random", "options": {"recommend": "sample"}}


def run(path):
    return minimize(lambda x, rng: rng.normal(), journal=path, **QUICK)


def optimizer(path):
    return Optimizer(maximize=False, journal=path, **QUICK)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    monkeypatch.chdir(tmp_path)
    return home


@pytest.mark.parametrize("kind", [str, Path])
def test_a_tilde_is_the_home_folder(kind, home):
    run(kind("~/run.jsonl"))
    assert read_journal(kind("~/run.jsonl")).replications == 6
    assert read_journal(home / "run.jsonl").replications == 6
    assert os.listdir() == ["home"]


@pytest.mark.parametrize("path", ["~/run.jsonl", "home/run.jsonl"])
def test_a_pickled_optimizer_finds_its_journal_from_another_folder(path, home):
    pickled = pickle.dumps(optimizer(path))
    os.chdir(home)
    pickle.loads(pickled).tell([0.5], [1.0, 2.0])
    assert read_journal(home / "run.jsonl").replications == 2


def test_a_file_whose_path_really_has_a_tilde_is_still_found(home):
    os.mkdir("~")
    run("./~/old.jsonl")
    run("~draft.jsonl")
    assert read_journal("~/old.jsonl").replications == read_journal("~draft.jsonl").replications
    assert os.listdir(home) == []


@pytest.mark.parametrize("use", [run, optimizer, read_journal])
@pytest.mark.parametrize(
    ("path", "error", "text"),
    [
        ("runs/a.jsonl", JournalError, "no folder .*runs"),
        ("$HOME/a.jsonl", JournalError, r"no folder .*\$HOME"),
        ("~nobody-here/a.jsonl", JournalError, "no folder .*~nobody-here"),
        ("runs/", JournalError, "it is a folder"),
        ("~", JournalError, "it is a folder"),
        ("", JournalError, "no valid name"),
        ("a\0b", JournalError, "no valid name"),
        ("a" * 300, JournalError, "too long"),
        (True, TypeError, "path of a file"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_path_that_cannot_be_used_is_refused_with_its_cause(use, path, error, text, home):
    with pytest.raises(error, match=text):
        use(path)
    assert (os.listdir(), os.listdir(home)) == (["home"], [])
