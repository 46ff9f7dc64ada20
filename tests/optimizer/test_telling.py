"""Ask and tell as people do it: with rounded points, repeats and several batches at once."""

import pickle

import numpy as np
import pytest

from botorch_ext import Categorical, Integer, Linear, Optimizer, Real, Space, methods

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARE = [(0, 1)] * 2
MIXED = Space(
    {
        "a": (0, 2 / 3),
        "b": (0, 1),
        "rate": Real(1e-2, 1e3, log=True),
        "share": Real(0, 1, step=1 / 3),
        "n": Integer(1, 5),
        "rule": Categorical(["x", None]),
    },
    constraints=[Linear({"a": 3, "b": 7}, low=2, high=2)],
)
SHEETS = {
    "decimals": lambda v: round(v, 6),
    "digits": lambda v: float(f"{v:.4g}"),
    "float32": lambda v: float(np.float32(v)),
    "both": lambda v: np.float32(round(v, 5)),
}


def quick(space=SQUARE, budget=40, replications=2, **options):
    options |= {"recommend": "sample", "replications": replications}
    return Optimizer(space, budget, maximize=False, method="random", options=options)


def noise(request):
    return [rng.normal() for rng in request.generators()]


def stored(optimizer):
    return optimizer.result().observations.replications


@pytest.mark.parametrize("sheet", SHEETS.values(), ids=SHEETS)
def test_a_rounded_point_answers_its_request(sheet):
    optimizer, asked = quick(MIXED), []
    for _ in range(10):
        for request in optimizer.ask():
            asked.append(MIXED.encode(request.x).tolist())
            x = {k: sheet(v) if isinstance(v, float) else v for k, v in request.x.items()}
            optimizer.tell(x, noise(request))
    assert optimizer.done
    assert optimizer.result().observations.X.tolist() == asked


def waiting_at(starts, space=SQUARE):
    optimizer = Optimizer(space, 40, maximize=False, x0=starts)
    assert [request.x.tolist() for request in optimizer.ask()] == starts
    return optimizer


def test_a_point_on_a_bound_may_be_rounded_beyond_it():
    optimizer = waiting_at([[2 / 3]], [(0, 2 / 3)])
    optimizer.tell([0.667], [1.0, 2.0])
    assert not optimizer.pending


@pytest.mark.parametrize(
    ("variable", "asked", "told"),
    [
        (Real(0, 1), 0.5123456, 0.5123466),
        (Real(0, 1), 0.5123456, 0.5124),
        (Real(0, 1), 0.5423456, 0.5),
        (Real(1e-6, 1, log=True), 1.4e-6, 1e-6),
        (Real(0, 1, step=1e-4), 0.0503, 0.05),
        (Integer(0, 10**6), 1234, 1230),
    ],
)
def test_a_point_that_differs_on_purpose_stays_its_own(variable, asked, told):
    optimizer = waiting_at([[asked]], [variable])
    optimizer.tell([told], [1.0])
    assert optimizer.pending[0].replications == 2
    assert optimizer.result().observations.X.tolist() == [[told]]


def test_points_that_round_alike_are_answered_in_turn_with_a_warning():
    optimizer = waiting_at(starts := [[0.51232, 0.3], [0.51231, 0.3]])
    with pytest.warns(UserWarning, match="too few to tell several points apart"):
        optimizer.tell([0.5123, 0.3], [1.0, 2.0])
    optimizer.tell([0.5123, 0.3], [3.0, 4.0])
    data = optimizer.result().observations
    assert (data.X.tolist(), data.mean.tolist()) == (starts, [1.5, 3.5])


def test_a_loop_whose_points_are_too_coarse_is_warned_and_then_stopped():
    def loop():
        for _ in range(20_000):
            for request in optimizer.ask():
                optimizer.tell(request.x.round(2), noise(request))

    optimizer = quick()
    stops = pytest.raises(RuntimeError, match="told at other points")
    with pytest.warns(UserWarning, match="digits") as heard, stops:
        loop()
    assert "seems to be meant" in str(heard[0].message)
    assert "Nothing more can be asked" in str(heard[-1].message)


def test_waiting_for_results_is_no_standstill():
    optimizer = quick()
    optimizer.tell([0.5, 0.5], np.arange(30.0))
    assert sum(r.replications for _ in range(10_100) for r in optimizer.ask()) == 10


@pytest.mark.parametrize("has_streams", [False, True])
@pytest.mark.parametrize("back", ["at once", "rounded", "pickle", "journal"])
def test_a_result_that_is_told_twice_counts_once(has_streams, back, tmp_path):
    def make():
        return Optimizer(SQUARE, 200, maximize=False, journal=tmp_path / "run.jsonl")

    request = (optimizer := make()).ask()[0]
    told = {"values": noise(request), "streams": request.streams if has_streams else None}
    optimizer.tell(request.x, **told, failures=1)
    optimizer = make() if back == "journal" else optimizer
    optimizer = pickle.loads(pickle.dumps(optimizer)) if back == "pickle" else optimizer
    with pytest.warns(UserWarning, match="told before, and count once"):
        optimizer.tell(request.x.round(6 if back == "rounded" else 20), **told, failures=1)
    assert stored(optimizer) == stored(make()) == request.replications + 1


@pytest.mark.parametrize("has_streams", [False, True])
def test_a_growing_sheet_may_be_told_whole_each_time(has_streams):
    optimizer = quick(replications=8, common_random_numbers=True)
    values, streams = noise(request := optimizer.ask()[0]), request.streams
    optimizer.tell(request.x, values[:3], streams=streams[:3] if has_streams else None)
    with pytest.warns(UserWarning, match="3 of the outputs were told before"):
        optimizer.tell(request.x, values[:6], streams=streams[:6] if has_streams else None)
    assert optimizer.result().observations.streams(request.x).tolist() == streams[:6]
    assert optimizer.pending[0].streams == streams[6:]


def test_streams_told_out_of_turn_leave_the_others_pending_and_cannot_be_rewritten():
    optimizer = quick(replications=4, common_random_numbers=True)
    request = optimizer.ask()[0]
    optimizer.tell(request.x, [1, 1], streams=request.streams[2:])
    for own in (optimizer, pickle.loads(pickle.dumps(optimizer))):
        assert noise(own.pending[0]) == noise(request)[:2]
    with pytest.raises(ValueError, match=r"told before with the output 1\.0, and now has 2"):
        optimizer.tell(request.x, [5, 2], streams=request.streams[1:3])
    assert stored(optimizer) == 2


@pytest.mark.parametrize("values", [[0, 1, 0, 1], [0.25] * 4])
def test_outputs_that_tie_by_nature_all_count(values):
    optimizer = quick(replications=4)
    request = optimizer.ask()[0]
    for value in values:
        optimizer.tell(request.x, [value])
    assert not optimizer.pending
    with pytest.warns(UserWarning, match="counted as new"):
        optimizer.tell(request.x, values)
    assert stored(optimizer) == 8


@pytest.mark.parametrize("budget", [40, 100])
@pytest.mark.parametrize(
    "method", [m for m in methods.METHODS if methods.find_method(m).asks_ahead]
)
def test_a_deterministic_run_that_is_asked_ahead_repeats_no_point(method, budget):
    settings = {"method": method, "options": {"deterministic": True}, "x0": [[1, 1], [5, 5]]}
    optimizer, points = Optimizer([Integer(0, 7)] * 2, budget, maximize=False, **settings), []
    while not optimizer.done:
        for x, count in [request for _ in range(4) for request in optimizer.ask()]:
            points += [tuple(x)] * count
            optimizer.tell(x, [float(x.sum())] * count)
    assert 38 <= len(points) == len({*points})
