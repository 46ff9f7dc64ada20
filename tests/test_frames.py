"""Observations to and from pandas, and frames as spreadsheets leave them."""

import io
import pickle

import numpy as np
import pytest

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
