"""Variables that apply only under a condition, and ordinal ones."""

import io
import itertools
import json
import pickle
import shutil

import numpy as np
import pytest
from helpers import DATA

from botorch_ext import (
    Categorical,
    Integer,
    JournalError,
    Linear,
    Observations,
    Optimizer,
    Ordinal,
    Real,
    Space,
    minimize,
    read_journal,
)
from botorch_ext.methods import METHODS
from botorch_ext.trust_region import TrustRegion

TIMER, LEVEL = {"policy": "timer"}, {"policy": "level"}
VARIABLES = {
    "gain": Real(0.01, 10, log=True, when={"sensor": None}),  # before its parent, and nested
    "policy": Categorical(["timer", "level", "off"]),
    "period": Real(1, 30, when=TIMER),
    "sensor": Categorical(["cheap", None], when=LEVEL),
    "size": Ordinal([8, 16, 64, 100]),
    "spares": Integer(0, 9, when={"size": [64, 100], "policy": ["timer", "level"]}),
}
SPACE = Space(VARIABLES)
START = {"policy": "off", "size": 16}


def keys_of(x):
    keys = {"policy", "size"} | {"timer": {"period"}, "level": {"sensor"}}.get(x["policy"], set())
    keys |= {"gain"} if x.get("sensor", "absent") is None else set()
    return keys | ({"spares"} if x["size"] >= 64 and x["policy"] != "off" else set())


def mean(x):
    assert x.keys() == keys_of(x)
    own = ((x["period"] - 22) / 8) ** 2 if "period" in x else 2 + 0.1 * x.get("gain", 1)
    return own + abs(np.log2(x["size"] / 16))


def cost(x, rng):
    return mean(x) + rng.normal(0, 0.05)


@pytest.fixture(scope="module")
def result():
    return minimize(cost, SPACE, 200, x0=START, seed=0)


def test_the_default_method_tunes_the_active_variables(result):
    assert mean(result.x) < 0.05
    assert type(result.x["size"]) is int
    designs = [str(SPACE.decode(row)) for row in result.observations.X]
    assert len(set(designs)) == len(designs)
    assert pickle.loads(pickle.dumps(result)).observations.space.variables == SPACE.variables
    assert (result.trust_region.bounds.diff(dim=0) >= 0).all()


def test_points_have_the_active_variables_alone():
    points = SPACE.sample(200, 0)
    assert all(x.keys() == keys_of(x) for x in points)
    assert len({*map(str, points)}) == 200
    assert [SPACE.decode(SPACE.encode(x)) for x in points] == points
    assert SPACE.contains([START, START | {"period": None}, START | {"period": 3}]).tolist() == [
        True,
        True,
        False,
    ]
    assert repr(Real(0, 1)) == "Real(low=0, high=1, log=False, step=None)"
    assert len({*VARIABLES.values()}) == len(VARIABLES)


def test_a_finite_space_has_each_design_once():
    space = Space(
        {
            "a": Integer(0, 6, step=2),
            "b": Ordinal(["low", "mid", "high"], when={"a": range(2, 5, 2)}),
            "c": Real(0, 0.3, step=0.1, when={"b": "high"}),
            "d": Categorical([(1, 2), (3, 4)], when={"a": 4}),
            "e": Integer(1, 5, when={"d": (1, 2)}),
        }
    )
    expected = set()
    for a, b, c, d, e in itertools.product(
        (0, 2, 4, 6), ("low", "mid", "high"), (0.0, 0.1, 0.2, 0.3), ((1, 2), (3, 4)), range(1, 6)
    ):
        has = [True, a in (2, 4), a in (2, 4) and b == "high", a == 4, a == 4 and d == (1, 2)]
        expected.add(tuple(itertools.compress(zip("abcde", (a, b, c, d, e), strict=True), has)))
    assert {tuple(x.items()) for x in space.sample(500, 0)} == expected
    assert space.domain.box_size == len(space.domain.points) == len(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Two runs at one point")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_them(method):
    space = Space({"size": Ordinal([8, 16, 64]), "extra": Integer(0, 4, when={"size": [8, 64]})})

    def simulate(x, rng):
        assert ("extra" in x) == (x["size"] != 16)
        return (x["size"] != 64) + abs(x.get("extra", 0) - 3) + rng.normal(0, 0.01)

    found = minimize(simulate, space, 60, method=method, seed=0)
    assert len(found.observations) <= 11
    assert space.contains(found.x)


def test_a_region_is_shaped_by_its_active_variables_alone():
    cube = TrustRegion(SPACE).cube
    u = cube.encode(SPACE.encode(TIMER | {"period": 29, "size": 8}))
    other = cube.encode(SPACE.encode(LEVEL | {"sensor": None, "gain": 9, "size": 16}))
    assert cube.variable[cube.comparable(other, u)].tolist() == []
    assert cube.variable[cube.comparable(u, u)].tolist() == [2, 4]
    widened = cube.widened(np.full((cube.dim, cube.dim), 1e-6), u)
    assert widened[0, 0] > 0.01
    assert not widened[0, 1:].any()


def test_a_journal_resumes_and_knows_its_conditions(tmp_path):
    path, run = tmp_path / "run.jsonl", {"method": "random", "x0": START}
    first = minimize(cost, SPACE, 40, journal=path, **run)
    reworded = VARIABLES | {"period": Real(1, 30, when={"policy": ["timer"]})}
    assert minimize(lambda x, rng: 1 / 0, reworded, 40, journal=path, **run).x == first.x
    np.testing.assert_array_equal(read_journal(path).X, first.observations.X)
    assert read_journal(path).space.variables[4] == VARIABLES["size"]
    assert json.loads(path.read_text().splitlines()[0])["x0"] == [START]
    for change in ({"period": Real(1, 30, when=LEVEL)}, {"size": Categorical([8, 16, 64, 100])}):
        with pytest.raises(JournalError, match="different `space`"):
            minimize(cost, VARIABLES | change, 40, journal=path, **run)


def test_a_stored_journal_still_resumes(tmp_path):
    path = shutil.copy(DATA / "journal-v3-conditional.jsonl", tmp_path)
    found = minimize(lambda x, rng: 1 / 0, SPACE, 24, method="random", x0=START, journal=path)
    np.testing.assert_array_equal(read_journal(path).X, found.observations.X)
    assert found.replications == 24


def test_ask_and_tell():
    optimizer = Optimizer(SPACE, 80, maximize=False)
    for request in optimizer.ask():
        x = {k: round(v, 4) if isinstance(v, float) else v for k, v in request.x.items()}
        optimizer.tell(x, [cost(request.x, rng) for rng in request.generators()])
    assert not optimizer.pending
    assert [r.x for r in pickle.loads(pickle.dumps(optimizer)).ask()] == [
        r.x for r in optimizer.ask()
    ]
    with pytest.raises(ValueError, match=r"'period', which applies only when.*Leave it out"):
        optimizer.tell(START | {"period": 4.0}, [1.0])
    with pytest.raises(ValueError, match="lacks 'period'"):
        optimizer.tell(START | TIMER, [1.0])


def test_an_inactive_variable_is_a_missing_cell(result):
    pd = pytest.importorskip("pandas")
    frame = result.observations.to_frame()
    assert (frame["period"].isna() == (frame["policy"] != "timer")).all()
    assert frame["sensor"][frame["policy"] != "level"].isna().all()
    assert {*frame["size"]} == {8, 16, 64, 100}
    text = io.StringIO(frame.to_csv(index=False))
    for own in (frame, pd.read_csv(text)):
        back = Observations.from_frame(own, SPACE)
        np.testing.assert_allclose(back.X, result.observations.X)
        np.testing.assert_allclose(back.mean, result.observations.mean)
    with pytest.warns(UserWarning, match=r"\['period'\] where `when` makes them inactive"):
        back = Observations.from_frame(frame.fillna({"period": 3}), SPACE)
    np.testing.assert_array_equal(back.X, result.observations.X)
    with pytest.raises(ValueError, match=r"Column 'period', row \d+: the cell is empty"):
        Observations.from_frame(frame.assign(period=np.nan), SPACE)


def test_data_of_a_space_without_conditions_are_merged():
    flat = {"policy": Categorical(["timer", "level"]), "period": Real(1, 30)}
    earlier = Observations(Space(flat))
    earlier.add(LEVEL | {"period": 2}, [1.0, 2.0], streams=[0, 1])
    earlier.add(TIMER | {"period": 2}, [5.0], streams=[0])
    earlier.add(LEVEL | {"period": 9}, [2.0, 6.0], failures=1, streams=[1, 2])
    with pytest.warns(UserWarning, match="passed over"):
        merged = earlier.within(Space(flat | {"period": Real(1, 30, when=TIMER)}))
    assert merged.values(LEVEL).tolist() == [1, 2, 6]
    assert merged.failures.tolist() == [1, 0]


def test_plots_leave_out_what_is_inactive(result):
    plt = pytest.importorskip("matplotlib.pyplot")
    from botorch_ext import plots

    panels = {ax.get_xlabel(): ax for ax in plots.effects(result)}
    assert panels.keys() == result.x.keys()
    assert [t.get_text() for t in panels["size"].get_xticklabels()] == ["8", "16", "64", "100"]
    answer = next(
        line for line in plots.alternatives(result).lines if line.get_label() == "the answer"
    )
    assert np.isfinite(answer.get_ydata()).tolist() == [name in result.x for name in VARIABLES]
    assert plots.surface(result, inputs=["period"]).get_title() == "policy = timer, size = 16"
    plots.surface(result, inputs=["policy", "period"])
    with pytest.raises(ValueError, match="'gain' applies only when"):
        plots.surface(result, inputs=["gain"])
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"period": Real(1, 2, when={"polcy": "timer"})}, "'polcy', which is not among"),
        ({"period": Real(1, 2, when={"policy": "Timer"})}, "has 'policy' at 'Timer'"),
        ({"period": Real(1, 2, when={"policy": []})}, "or a list of them"),
        ({"period": Real(1, 2, when={"spares": [1, 10]})}, "Give a value of Integer"),
        ({"period": Real(1, 2, when={"spares": 1.5})}, "Give a value of Integer"),
        ({"period": Real(1, 2, when={"gain": 1})}, "which is `Real`"),
        ({"size": Ordinal([64, 100], when={"spares": 1})}, "depend on itself"),
        ({"period": Real(1, 2, when=TIMER | {"sensor": "cheap"})}, "never active"),
    ],
)
def test_a_wrong_condition_is_explained(change, message):
    with pytest.raises(ValueError, match=message):
        Space(VARIABLES | change)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(TypeError, match="`when` must be a dict"):
        Real(0, 1, when=lambda x: True)
    with pytest.raises(ValueError, match="needs variables with names"):
        Space([Integer(0, 1), Real(0, 1, when={0: 1})])
    for name, reason in (("period", "has a value only when"), ("size", "only an order")):
        with pytest.raises(ValueError, match=reason):
            Space(VARIABLES, constraints=[Linear({name: 1}, high=20)])


def test_a_refused_output_names_its_point_as_the_user_gave_it():
    data = Observations(Space({"policy": Categorical(["fifo", "lifo"])}))
    with pytest.raises(ValueError, match=r"at x = \{'policy': 'lifo'\} hold NaN"):
        data.add({"policy": "lifo"}, [np.inf])
