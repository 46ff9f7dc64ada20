"""Observations to and from pandas, and frames as spreadsheets leave them."""

import io
import pickle
import sys
import threading
import warnings

import numpy as np
import pytest
from helpers import DATA

import botorch_ext as be
from botorch_ext import Categorical, Estimate, Integer, Observations, Real, Space

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SPACE = Space(
    {"servers": Integer(1, 9), "rule": Categorical(["fifo", "lifo", None]), "rate": Real(0.1, 10)}
)


def read(text, **settings):
    return Observations.from_frame(pd.read_csv(io.StringIO(text), **settings), SPACE)


@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_round_trip_loses_nothing(seed, is_stated):
    def simulate(x, rng):
        if x["servers"] > 7:
            raise RuntimeError("too many")
        value = x["rate"] - x["servers"] + rng.normal()
        return Estimate(value, 1.0) if is_stated else value

    own = be.minimize(simulate, SPACE, 60, seed=seed, on_error="skip").observations
    frame = own.to_frame()
    assert len(frame) == 60
    assert frame["output"].isna().sum() == own.failures.sum() > 0
    assert frame["servers"].dtype == np.int64
    for back in (
        Observations.from_frame(frame, SPACE),
        read(frame.to_csv(), float_precision="round_trip"),
    ):
        assert back.to_frame().equals(frame)
        for name in ("X", "count", "failures"):
            np.testing.assert_array_equal(getattr(back, name), getattr(own, name))


def test_a_spreadsheet_is_read_as_its_author_meant():
    clean = read("servers,rule,rate,output\n3,fifo,0.5,1.5\n3,fifo,0.5,2.5\n4,lifo,2,\n")
    messy = read(
        "\ufeffOutput ,note, RATE,Rule,Servers\n1.5,a,0.5, FIFO ,3.0\n"
        ",,,,\n2.5,,5e-1,fifo,3\n,b,2,Lifo,4\n"
    )
    assert messy.to_frame().equals(clean.to_frame())
    assert messy.count.tolist() == [2, 0]
    assert messy.failures.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ('3,fifo,"0,5",1', "'rate', row 1.*decimal"),
        ('3,fifo,1,"1,234"', "'output', row 1.*thousands"),
        ("3.5,fifo,1,1", "'servers', row 1.*whole"),
        ("3,priority,1,1", "'rule', row 1.*none of"),
        ("3,fifo,,1", "'rate', row 1.*empty"),
    ],
)
def test_what_is_unclear_is_refused_by_column_and_row(row, message):
    with pytest.raises(ValueError, match=message):
        read(f"servers,rule,rate,output\n1,lifo,1,1\n{row}\n")


@pytest.mark.parametrize("header", ["servers,rule,speed,output,x", "servers,rule,rate,output,rate"])
def test_a_missing_or_repeated_column_is_named(header):
    with pytest.raises(ValueError, match="one column named 'rate'"):
        read(f"{header}\n1,lifo,1,1,2\n")


def test_a_frame_starts_a_run():
    rows = [(n, rule, 1.0, n + (rule == "fifo")) for n in range(1, 13) for rule in ("fifo", "lifo")]
    frame = pd.DataFrame(rows, columns=["servers", "rule", "rate", "cost"])
    earlier = Observations.from_frame(frame, SPACE, outputs="cost")
    result = be.minimize(
        lambda x, rng: x["servers"] + (x["rule"] != "lifo"), SPACE, 40, observations=earlier, seed=0
    )
    assert (result.x["servers"], result.x["rule"]) == (1, "lifo")
    assert len(result.observations.to_frame()) == 64


@pytest.mark.parametrize("rows", [[], [(1, "fifo", 1.0, np.nan, np.nan)]])
def test_a_frame_with_no_output_keeps_its_columns(rows):
    frame = pd.DataFrame(rows, columns=["servers", "rule", "rate", "cost", "wait"])
    data = Observations.from_frame(frame, SPACE, outputs=["cost", "wait"])
    assert data.outputs == ("cost", "wait")
    assert [*data.to_frame().columns] == [*frame.columns]
    data.add({"servers": 2, "rule": None, "rate": 1.0}, {"cost": 3.0, "wait": 4.0})
    assert data.of("wait").mean[-1] == 4.0


def test_pickled_observations_keep_their_linear_constraints():
    limit = be.Linear({"a": 1, "b": 1}, high=1)
    space = Space({"a": (0, 1), "b": (0, 1)}, feasible=lambda x: True, constraints=[limit])
    assert pickle.loads(pickle.dumps(Observations(space))).space.constraints == (limit,)


def test_an_accent_is_read_however_it_was_typed():
    frame = pd.DataFrame({"shop": ["cafe\u0301"], "output": [1.0]})
    data = Observations.from_frame(frame, {"shop": Categorical(["bar", "caf\u00e9"])})
    assert data.X.tolist() == [[1]]


def table(text, space=None, **settings):
    frame = pd.read_csv(io.StringIO(text), **settings)
    return Observations.from_frame(frame, space or {"a": (0, 5)})


@pytest.mark.parametrize(
    "header",
    [
        "Arrival Rate,Output,Standard Error,Random Stream",
        "arrival-rate,output,standard-error,random.stream",
        "ArrivalRate,OUTPUT,OutputStandardError,RandomStream",
    ],
)
def test_headers_may_join_their_words_in_any_way(header):
    data = table(f"{header}\n1,2,0.1,7\n", {"arrival_rate": (0, 5)})
    assert (data.returned(data.X[0]), data.streams(data.X[0])) == ([Estimate(2, 0.1)], [7])


def test_variables_that_are_spelt_alike_keep_their_own_columns():
    space = {"a_b": (0, 5), "ab": (0, 5)}
    assert table("ab,A B,output\n1,2,3\n", space).X.tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="one column named 'standard_error', and has 2"):
        table("a,output,Standard Error,Standard Error\n1,2,3,4\n")


@pytest.mark.parametrize("header", ["SE", "stderr", "Std. Err.", "standard error (s)", "Stream"])
def test_a_header_that_may_be_a_known_one_is_not_passed_over_in_silence(header):
    with pytest.warns(UserWarning, match="passed over. If one is meant as"):
        assert [*table(f"a,output,{header}\n1,2,3\n").to_frame()] == ["a", "output"]


def test_other_columns_are_passed_over_in_silence():
    with warnings.catch_warnings(action="error"):
        assert len(table("a,output,upstream,season,note,\n1,2,3,4,,\n")) == 1


@pytest.mark.parametrize(
    "choices", [["1.10", "1.1"], ["01", "1"], ["1e3", "1000"], ["TRUE", "True"], ["NA", None]]
)
def test_labels_that_pandas_reads_alike_must_come_as_text(choices):
    text, space = f"v,output\n{choices[0]},5\n", {"v": Categorical(choices)}
    with pytest.raises(ValueError, match=r"'v', row 0: pandas reads all of .*dtype="):
        table(text, space)
    data = table(text, space, dtype={"v": str}, keep_default_na=False)
    data.add({"v": choices[1]}, [1])
    assert Observations.from_frame(data.to_frame(), space).X.tolist() == [[0], [1]]


def test_rows_that_end_in_a_separator_are_not_misread():
    text, space = "a,b,output\n1,2,3,\n3,4,5,\n", {"a": (0, 5), "b": (0, 5)}
    for shifted in (text, "a,b,output,cpu\n1.5,2,3,9,\n"):
        with pytest.raises(ValueError, match="index_col=False"):
            table(shifted, space)
    for unclear in ("a,b,output\n0,2,3,\n1,4,5,\n", "a,b,output,cpu\n1,2,3,9,\n"):
        with pytest.warns(UserWarning, match="index_col=False"):
            table(unclear, space)
    assert table(text, space, index_col=False).mean.tolist() == [3, 5]


@pytest.mark.parametrize("dtype", [None, str])
def test_long_streams_keep_every_digit(dtype):
    labels = [2**53 + 1, 2**63 - 1, -1]
    data = Observations(Space({"a": (0, 5)}))
    data.add({"a": 1}, [1, 2, 3], failures=1, streams=labels)
    again = table(data.to_frame().to_csv(index=False), dtype=dtype)
    assert again.streams({"a": 1}).tolist() == labels


@pytest.mark.parametrize(
    ("cell", "text"), [("12345678901234567890", "64-bit"), (f"{2**53 + 1}\n1,2,", "dtype=str")]
)
def test_a_stream_that_cannot_be_held_exactly_is_refused_in_a_table(cell, text):
    with pytest.raises(ValueError, match=f"'random_stream', row 0.*{text}"):
        table(f"a,output,random_stream\n1,2,{cell}\n")


@pytest.mark.parametrize(
    "streams", [[10**20, 1], [2**63, -1], [2.0**60, 1], np.float32([2**32, 1]), [0.5, 1], "ab"]
)
def test_such_a_stream_is_refused_by_add_and_tell(streams):
    for record in (Observations(1).add, be.Optimizer([(0, 1)], 20, maximize=False).tell):
        with pytest.raises(ValueError, match="`streams`"):
            record([0.5], [1.0, 2.0], streams=streams)


def test_a_pickled_result_keeps_its_rule():
    edge = 0.5
    space = Space([(0, 1)], feasible=lambda x: x[0] < edge)
    result = pickle.loads(pickle.dumps(be.minimize(lambda x, rng: rng.normal(), space, 20)))
    assert result.observations.space.contains([[0.4], [0.6]]).tolist() == [True, False]


def test_a_rule_that_cannot_be_stored_or_loaded_is_reported_and_the_data_survive(
    tmp_path, monkeypatch
):
    (tmp_path / "site_rules.py").write_text("def rule(x):\n    return True\n")
    monkeypatch.syspath_prepend(tmp_path)
    lock = threading.Lock()
    locked = Observations(Space([(0, 1)], feasible=lambda x: not lock.locked()))
    moved = Observations(Space([(0, 1)], feasible=__import__("site_rules").rule))
    locked.add([0.5], [3]), moved.add([0.5], [3])
    with pytest.warns(UserWarning, match="cannot be pickled"):
        stored = {"cannot be pickled": pickle.dumps(locked), "site_rules": pickle.dumps(moved)}
    monkeypatch.undo()
    del sys.modules["site_rules"]
    for text, own in stored.items():
        with pytest.warns(UserWarning, match=text):
            data = pickle.loads(own)
        assert (data.mean, data.space.feasible) == ([3], None)


def test_stored_observations_open_with_their_rule_and_partial_outputs():
    data = pickle.loads((DATA / "observations-v3.pickle").read_bytes())
    assert data.space.contains([[0.0], [0.5]]).tolist() == [False, True]
    assert data.returned([0.5]) == [{"cost": 1}, {"cost": 2, "spill": Estimate(3, 0.5)}]
    assert (data.returned_streams([0.5]), data.failures) == ([2**53 + 1, -1], [1])
