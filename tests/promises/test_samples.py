"""All that `samples.py` stored under version 0.2.0 opens whole, whatever the methods ask now."""

import io
import lzma
import pickle

import pytest
import samples
import torch
from helpers import DATA
from samples import plain

from botorch_ext import read_journal

STORED = pickle.loads(lzma.decompress((DATA / "samples-0.2.0.xz").read_bytes()))

pytestmark = pytest.mark.filterwarnings("ignore:The first model fails")


def holds(now, then, tolerance=1e-5, where="value"):
    """Check that plain data are as they were. A dict may have gained keys."""
    if isinstance(then, dict):
        for key in then:
            holds(now[key], then[key], tolerance, f"{where}[{key!r}]")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for i, pair in enumerate(zip(now, then, strict=True)):
            holds(*pair, tolerance, f"{where}[{i}]")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance, nan_ok=True), where
    else:
        assert now == then, where


def keeps(observations, earlier):
    """Check that `observations` begin with all the `earlier` ones, given as plain data."""
    now = plain(observations)
    for x, (values, streams), failures in zip(
        earlier["X"], earlier["sites"], earlier["failures"], strict=True
    ):
        row = now["X"].index(x)
        assert [own[: len(values)] for own in now["sites"][row]] == [values, streams]
        assert now["failures"][row] >= failures


def counted(simulate, calls):
    def wrapped(x, rng):
        calls.append((plain(x), rng.bit_generator.state["state"]["state"]))
        return simulate(x, rng)

    return wrapped


def journal(folder, text):
    (path := folder / "run.jsonl").write_text(text)
    return path


@pytest.mark.parametrize("name", STORED["pickles"])
def test_a_pickle_says_what_it_said_and_can_be_pickled_again(name):
    opened = pickle.loads(STORED["pickles"][name])
    again = pickle.loads(pickle.dumps(opened))
    for value in (opened, again):
        holds(plain(value), STORED["said"][name], 1e-3 if name == "float32" else 1e-5)
        assert repr(value)


@pytest.mark.parametrize(
    "name", [*(f"model-{n}" for n in samples.MODELS), "result-auto", "result-auto-limits"]
)
def test_a_pickled_model_can_be_fitted_again(name):
    opened = pickle.loads(STORED["pickles"][name])
    model = getattr(opened, "model", opened)
    before = torch.tensor(plain(model)["noise=True"])
    after = torch.tensor(plain(samples.fit(model))["noise=True"])
    assert ((after[0] - before[0]).abs() < before[1].sqrt()).all()


@pytest.mark.parametrize("name", STORED["state dicts"])
def test_a_state_dict_gives_the_model_back(name):
    model = samples.MODELS[name]()
    state = torch.load(io.BytesIO(STORED["state dicts"][name]), weights_only=True)
    state.pop("input_transform._perturbations", None)  # a cache that BoTorch itself cannot load
    model.load_state_dict(state)
    holds(plain(model), STORED["said"][f"model-{name}"])


@pytest.mark.parametrize("name", STORED["journals"])
def test_a_finished_journal_holds_every_replication(tmp_path, name):
    read = read_journal(journal(tmp_path, STORED["journals"][name]))
    holds(plain(read), STORED["said"][f"result-{name}"]["observations"], 1e-12)


@pytest.mark.parametrize("name", STORED["journals"])
def test_a_journal_cut_in_half_goes_on_with_nothing_lost_or_repeated(tmp_path, name):
    lines, (simulate, run), calls = (
        STORED["journals"][name].splitlines(True),
        samples.RUNS[name],
        [],
    )
    path = journal(tmp_path, "".join(lines[: len(lines) // 2]))
    before = plain(read_journal(path))
    result = run(counted(simulate, calls), journal=path)
    assert 0 < before["replications"] == result.replications - len(calls)
    assert calls or result.stop_reason != "budget"
    keeps(result.observations, before)
    keeps(read_journal(path), plain(result.observations))
    if simulate is not samples.exact:
        for values, _ in plain(result.observations)["sites"]:
            assert len({*map(repr, values)}) == len(values)


def reopened(name, state, form, folder):
    then = STORED["optimizers"][name][state]
    if form == "pickle":
        return pickle.loads(then["pickle"]), then
    return samples.OPTIMIZERS[name][1](journal=journal(folder, then["journal"])), then


@pytest.mark.parametrize("form", ["pickle", "journal"])
@pytest.mark.parametrize("name", STORED["optimizers"])
def test_pending_requests_stay_pending_and_can_be_told(tmp_path, name, form):
    optimizer, then = reopened(name, "pending", form, tmp_path)
    simulate, before = samples.OPTIMIZERS[name][0], then["result"]["observations"]
    assert then["requests"]
    assert plain(optimizer.pending) == then["requests"]
    holds(plain(optimizer.result().observations), before, 1e-12)
    samples.answer(optimizer, simulate, optimizer.pending)
    assert not optimizer.pending
    told = sum(request[1] for request in then["requests"])
    assert optimizer.result().replications == before["replications"] + told
    samples.answer(optimizer, simulate, optimizer.ask())
    keeps(optimizer.result().observations, before)
