"""A finished run gives its own answer again, or says why it does not."""

import json
import lzma
import pickle

import numpy as np
import pytest
import samples
from helpers import DATA
from samples import plain
from test_samples import STORED, holds, journal, keeps, reopened

from botorch_ext import read_journal
from botorch_ext.optimizer.ledger import Ledger
from botorch_ext.optimizer.study import Study

FIRST = pickle.loads(lzma.decompress((DATA / "finished-0.1.0.xz").read_bytes()))
RELEASES = {"0.1.0": FIRST, "0.2.0": STORED}

pytestmark = pytest.mark.filterwarnings("ignore:The first model fails")


def ask_otherwise(patch):
    """Stand in for a later release, whose methods ask for other replications."""
    patch.setattr(Ledger, "_asks_again", lambda ledger, recorded: False)


def recommend_otherwise(patch):
    """Stand in for a later release, whose methods ask the same and answer differently."""
    recommend = Study._recommend
    patch.setattr(
        Study,
        "_recommend",
        lambda study, final: recommend(study, final)._replace(interval=(-1.0, 99.0)),
    )


def answer_of(result):
    said = plain(result)
    return {name: said[name] for name in said.keys() - {"model", "history", "caveats"}}


def never(x, rng):
    raise AssertionError("A finished run has simulated.")


@pytest.mark.parametrize("change", [None, ask_otherwise, recommend_otherwise])
@pytest.mark.parametrize("name", ["auto-tolerance", "auto-maximum", "kn", "precision"])
def test_a_recorded_answer_is_given_again(tmp_path, monkeypatch, name, change, finished):
    text, first = finished(name)
    if change:
        change(monkeypatch)
    again = samples.RUNS[name][1](never, journal=(path := journal(tmp_path, text)))
    holds(answer_of(again), answer_of(first), 0)
    assert type(again.interval) is type(again.caveats) is tuple
    assert plain(again.history[-1]) == plain(first.history[-1])
    assert path.read_text() == text
    if change is None:
        holds(plain(again), plain(first), 0)
    elif change is recommend_otherwise:
        assert "(95% interval -1 to 99)" in again.caveats[-1]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Gives the journal and the result of a run of this release."""
    folder, found = tmp_path_factory.mktemp("finished"), {}

    def run(name):
        if name not in found:
            result = samples.RUNS[name][1](samples.RUNS[name][0], journal=folder / name)
            found[name] = (folder / name).read_text(), result
        return found[name]

    return run


def test_another_tolerance_or_precision_is_a_new_question(tmp_path, finished):
    for name, tighter in (
        (
            "auto-tolerance",
            {"tolerance": 1e-3, "budget": finished("auto-tolerance")[1].replications + 50},
        ),
        ("precision", {"relative_error": 0.03, "budget": 2000}),
    ):
        (text, first), (simulate, run) = finished(name), samples.RUNS[name]
        later = run(simulate, journal=(path := journal(tmp_path, text)), **tighter)
        assert later.replications > first.replications
        holds(answer_of(run(never, journal=path, **tighter)), answer_of(later), 0)


def test_a_run_that_was_stopped_short_has_no_answer_to_keep(tmp_path):
    call = samples.RUNS["random"][1]
    short = call(samples.bowl, journal=tmp_path / "run", callback=lambda result: True)
    whole = call(samples.bowl, journal=tmp_path / "run")
    assert short.replications < whole.replications == 40
    assert not whole.caveats


@pytest.mark.parametrize("form", ["pickle", "journal"])
def test_an_optimizer_keeps_its_answer_until_it_is_told_more(tmp_path, monkeypatch, form):
    simulate, make = samples.OPTIMIZERS["auto-tolerance"]
    optimizer = make(journal=(path := tmp_path / "run" if form == "journal" else None))
    first = samples.finish(optimizer, simulate)
    assert first.stop_reason == "tolerance"
    ask_otherwise(monkeypatch)
    again = make(journal=path) if path else pickle.loads(pickle.dumps(optimizer))
    assert again.done
    assert not again.ask()
    holds(answer_of(again.result()), answer_of(first), 0)
    again.tell(first.x, first.mean + 0.3 + np.linspace(-1, 1, 20))
    assert again.result().replications == first.replications + 20
    assert again.result().mean != first.mean


def test_an_answer_that_cannot_be_recorded_is_still_given(tmp_path):
    optimizer = samples.OPTIMIZERS["gmia"][1](journal=(path := tmp_path / "run"))
    while not optimizer.done:
        samples.answer(optimizer, samples.hill, optimizer.ask())
    path.write_text("")
    with pytest.warns(UserWarning, match="answer could not be recorded"):
        assert optimizer.result().replications == 120


def check_explained(result, then):
    assert result.replications == then["replications"]
    assert "does not hold its answer" in result.caveats[-1]
    if then["stop_reason"] in ("budget", "tolerance"):
        assert result.stop_reason == then["stop_reason"]


@pytest.mark.parametrize(
    ("release", "name"),
    [(r, n) for r, own in RELEASES.items() for n in own["journals"] if n != "precision"],
)
def test_a_finished_journal_of_an_earlier_release_stays_finished_and_says_so(
    tmp_path, release, name
):
    path = journal(tmp_path, text := RELEASES[release]["journals"][name])
    result = samples.RUNS[name][1](never, journal=path)
    check_explained(result, RELEASES[release]["said"][f"result-{name}"])
    keeps(result.observations, plain(read_journal(path)))
    added = [json.loads(line) for line in path.read_text().removeprefix(text).splitlines()]
    assert [record["requests"] for record in added] in ([], [[]])  # at most the stop


def test_an_unfinished_optimizer_of_an_earlier_release_has_no_such_caveat(tmp_path):
    lines = STORED["optimizers"]["gmia"]["done"]["journal"].splitlines(True)
    last_batch = max(i for i, line in enumerate(lines) if '"batch"' in line)
    path = journal(tmp_path, "".join(lines[:last_batch]))
    optimizer = samples.OPTIMIZERS["gmia"][1](journal=path)
    assert (optimizer.pending, optimizer.done, optimizer.result().caveats) == ([], False, ())
    assert not samples.finish(optimizer, samples.hill).caveats


@pytest.mark.parametrize("form", ["pickle", "journal"])
@pytest.mark.parametrize("name", ["auto-tolerance", "gmia"])
def test_a_finished_optimizer_of_an_earlier_release_stays_done(tmp_path, monkeypatch, name, form):
    ask_otherwise(monkeypatch)
    optimizer, then = reopened(name, "done", form, tmp_path)
    assert optimizer.done
    for own in (optimizer, pickle.loads(pickle.dumps(optimizer))):
        check_explained(own.result(), then["result"])
        assert "asked for other points" in own.result().caveats[-1]


@pytest.mark.parametrize(("release", "name"), [("0.1.0", "kn"), ("0.2.0", "precision")])
def test_a_record_that_cannot_tell_whether_it_had_stopped_says_so(
    tmp_path, monkeypatch, release, name
):
    ask_otherwise(monkeypatch)
    simulate, run = samples.RUNS[name]
    result = run(simulate, journal=journal(tmp_path, RELEASES[release]["journals"][name]))
    assert any(text in result.caveats[-1] for text in ("may have finished", "had finished"))


def test_the_answer_in_a_version_3_journal_is_given_by_every_later_release(tmp_path):
    path = journal(tmp_path, (DATA / "journal-v3.jsonl").read_text())
    then = json.loads(path.read_text().splitlines()[-1])
    start = {"rate": 5.0, "servers": 4, "rule": None}
    result = samples.RUNS["auto-limits"][1](never, budget=60, x0=start, journal=path)
    assert (result.x, result.gap) == (then["x"], np.inf)
    assert result.outputs["wait"].interval == tuple(then["result"]["outputs"]["wait"][1])
    for name in ("mean", "interval", "improvement", "outputs", "feasibility", "stop_reason"):
        assert plain(getattr(result, name)) == then["result"][name]
