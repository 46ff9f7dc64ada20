import resource
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pytest
from helpers import DATA, ROOT

from botorch_ext import JournalError, Observations, Space, maximize, minimize, read_journal

LINE = [(0, 5)]


class Bowl:
    """A simulator that counts its calls."""

    calls = 0

    def __call__(self, x, rng):
        self.calls += 1
        return (x[0] - 1.5) ** 2 + rng.normal()


def contents(data):
    return [(x.tolist(), data.values(x).tolist()) for x in data.X]


def quick(path, simulate=None, budget=40, call=minimize, space=LINE, **changes):
    settings = {"method": "random", "options": {"recommend": "sample", "replications": 2}}
    return call(simulate or Bowl(), space, budget, journal=path, **{**settings, **changes})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


SCRIPT = """
import sys, time
from botorch_ext import minimize

journal, log, workers = sys.argv[1:]

def simulate(x, rng):
    value = (x[0] - 1.5) ** 2 + rng.normal()
    with open(log, "a") as file:
        print(repr(float(value)), file=file)
    time.sleep(0.01)
    return value

minimize(simulate, [(0, 5)], 120, journal=journal, workers=int(workers), options={"batch_size": 12})
"""


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_kill_and_resume(workers, path, tmp_path):
    log, rng = tmp_path / "calls", np.random.default_rng(workers)
    log.touch()
    calls_when_recorded = {}

    def calls():
        return Counter(float(line) for line in log.read_text().split())

    moments = np.sort(rng.integers(3, 100, 3))
    for moment in moments:
        with subprocess.Popen([sys.executable, "-c", SCRIPT, path, log, str(workers)]) as process:
            while len(calls()) < moment:
                assert process.poll() is None
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.02))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        recorded = {v for _, values in contents(read_journal(path)) for v in values}
        assert recorded >= set(calls_when_recorded)
        calls_when_recorded = {v: calls()[v] for v in recorded} | calls_when_recorded

    simulate, options = Bowl(), {"batch_size": 12}
    resumed = minimize(simulate, LINE, 120, journal=path, options=options)
    unbroken = minimize(Bowl(), LINE, 120, options=options)
    assert simulate.calls == 120 - len(recorded)
    assert all(calls()[v] == count for v, count in calls_when_recorded.items())
    assert contents(resumed.observations) == contents(unbroken.observations)
    assert (resumed.x, resumed.interval) == (unbroken.x, unbroken.interval)
    if workers == 1:
        assert calls().total() - len(recorded) <= len(moments)


@pytest.mark.slow
def test_kills_with_timeouts_while_planning_ahead_and_in_ask_and_tell():
    subprocess.run(
        [sys.executable, "-m", "benchmarks", "kills", "--kills", "3"], cwd=ROOT, check=True
    )


def test_a_finished_run_is_read_back_and_a_larger_budget_extends_it(path):
    simulate = Bowl()
    first = minimize(simulate, LINE, 30, journal=path)
    written = path.read_bytes()
    assert minimize(simulate, LINE, 30, journal=path).interval == first.interval
    assert (simulate.calls, path.read_bytes()) == (30, written)
    longer = minimize(simulate, LINE, 45, journal=path)
    assert simulate.calls == longer.replications == 45
    assert path.read_bytes().startswith(written)
    assert contents(read_journal(path)) == contents(longer.observations)
    assert minimize(simulate, LINE, 45, journal=path).interval == longer.interval
    assert simulate.calls == 45


def test_a_journal_starts_another_method_without_repeating_draws(path, tmp_path):
    space, simulate = Space([(0, 3)], integer=True), Bowl()
    quick(path, space=space)
    settings = {"observations": read_journal(path), "journal": tmp_path / "next.jsonl"}
    result = minimize(simulate, space, 20, **settings)
    values = [(x[0], v) for x, site in contents(result.observations) for v in site]
    assert (simulate.calls, result.replications, len(set(values))) == (20, 20, 60)
    assert contents(read_journal(settings["journal"])) == contents(result.observations)


def test_a_cut_at_any_byte_is_recovered(path):
    expected = contents(quick(path, budget=6).observations)
    whole = path.read_bytes()
    ends = [i for i, byte in enumerate(whole) if byte == ord("\n")]
    for size in sorted({*range(0, len(whole), 23), *ends, *(end - 1 for end in ends)}):
        path.write_bytes(whole[:size])
        assert contents(quick(path, budget=6).observations) == expected
        assert path.read_bytes().splitlines() == whole.splitlines()


def edit_a_digit(lines):
    at = lines[4].index(b"]", lines[4].index(b"values")) - 3
    lines[4] = (
        lines[4][:at] + (b"1" if lines[4][at : at + 1] != b"1" else b"2") + lines[4][at + 1 :]
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (edit_a_digit, "Line 5 .* is damaged.*first 4 lines"),
        (lambda lines: lines.pop(4), "Line 5 .* is missing"),
        (lambda lines: lines.insert(3, b"\xff\x00\n"), "Line 4"),
        (lambda lines: lines.append(b"{}\n"), "is damaged"),
        (lambda lines: lines.insert(0, b"s,S,cost\n"), "not a botorch_ext journal"),
        (
            lambda lines: lines.insert(0, lines.pop(0).replace(b":4,", b":5,", 1)),
            "version 5.*Upgrade",
        ),
    ],
)
def test_damage_is_an_error_that_changes_nothing(path, damage, message):
    quick(path)
    lines = path.read_bytes().splitlines(keepends=True)
    damage(lines)
    path.write_bytes(b"".join(lines))
    for attempt in (quick, read_journal):
        with pytest.raises(JournalError, match=message):
            attempt(path)
    assert path.read_bytes() == b"".join(lines)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": [(0, 6)]}, "different `space`"),
        ({"space": Space(LINE, integer=True)}, "different `space`"),
        ({"space": Space(LINE, feasible=lambda x: x[0] < 4)}, "different `space`"),
        ({"call": maximize}, "different direction"),
        ({"seed": 1}, "different `seed`"),
        ({"method": "auto", "options": None}, "different `method`.*read_journal"),
        ({"budget": 20}, "holds 40 replications.*Raise `budget`"),
    ],
)
def test_another_problem_is_refused(path, change, message):
    quick(path)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=message):
        quick(path, pytest.fail, **change)
    assert path.read_bytes() == before


def test_a_second_writer_is_refused(path):
    command = f"import botorch_ext as b; b.minimize(min, [(0, 5)], 40, journal={str(path)!r})"
    errors = []

    def intrude(result):
        if not errors:
            errors.append(
                subprocess.run([sys.executable, "-c", command], capture_output=True).stderr
            )
            with pytest.raises(JournalError, match="Another run is writing"):
                quick(path)

    result = quick(path, callback=intrude)
    assert b"Another run is writing" in errors[0]
    assert contents(read_journal(path)) == contents(result.observations)


@pytest.mark.filterwarnings("ignore")
def test_a_full_disk_loses_nothing(path):
    simulate, limits = Bowl(), resource.getrlimit(resource.RLIMIT_FSIZE)
    # As on a full disk, the kernel takes part of a line and then refuses the rest.
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(JournalError, match=r"Cannot write.*Free some disk space") as caught:
            quick(path, simulate)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.result.replications == simulate.calls > 0
    assert read_journal(path).replications >= simulate.calls - 1
    assert path.read_bytes().endswith(b"\n")
    assert contents(quick(path).observations) == contents(quick(None).observations)


def test_unusable_paths(tmp_path):
    for bad in (tmp_path, tmp_path / "missing" / "run.jsonl"):
        with pytest.raises(JournalError, match="Cannot open"):
            quick(bad, pytest.fail)


def test_a_method_that_asks_differently_on_replay_keeps_every_output(path):
    quick(path, callback=lambda result: result.replications >= 12)
    earlier, simulate = contents(read_journal(path)), Bowl()
    options = {"recommend": "sample", "replications": 2, "batch_size": 10}
    result = quick(path, simulate, options=options)
    assert (simulate.calls, result.replications) == (28, 40)
    assert contents(result.observations)[: len(earlier)] == earlier
    assert contents(read_journal(path)) == contents(result.observations)


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_a_version_1_journal_opens_whole_and_resumes(path, newline):
    shutil.copy(DATA / "journal-v1.jsonl", path)
    path.write_bytes(path.read_bytes().replace(b"\n", newline))
    stored = read_journal(path)
    assert (stored.replications, stored.failures.sum()) == (37, 3)
    assert stored.values([2, 0.5]).tolist() == [1.25, 0.75]

    space = Space([(0, 5), (0, 1)], integer=[0], feasible=lambda x: x[0] + x[1] < 5)
    given, simulate = Observations(2), Bowl()
    given.add([2, 0.5], [1.25, 0.75])
    result = minimize(simulate, space, 45, seed=3, observations=given, journal=path)
    assert simulate.calls == 45 - (stored.replications - 2)
    for x, values in contents(stored):
        assert result.observations.values(x).tolist()[: len(values)] == values


@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b" \n\n"])
def test_a_journal_that_an_editor_has_saved_opens_and_resumes(path, newline):
    quick(path, callback=lambda result: result.replications >= 12)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", newline) + newline)
    assert read_journal(path).replications == 12
    simulate = Bowl()
    assert contents(quick(path, simulate).observations) == contents(quick(None).observations)
    assert (simulate.calls, read_journal(path).replications) == (28, 40)


def damaged(whole, rng):
    """`whole` with some of its bytes flipped, cut, added, zeroed, repeated or moved."""
    data = bytearray(whole)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        end = start + rng.choice([1, 2, 9, 100, 10_000])
        changes = [
            b"",
            rng.bytes(3),
            bytes(min(end - start, 99)),
            b"\n",
            b"\r",
            data[start:end] * 2,
        ]
        data[start:end] = changes[rng.integers(len(changes))]
    if rng.random() < 0.2:
        lines = data.splitlines(keepends=True)
        data = b"".join(lines[i] for i in rng.permutation(len(lines)))
    return bytes(data.replace(b"\n", b"\r") if rng.random() < 0.02 else data)


def test_any_damage_gives_a_valid_prefix_or_a_journal_error(path):
    quick(path, budget=12)
    whole, rng, prefixes = path.read_bytes(), np.random.default_rng(0), []
    lines = whole.splitlines(keepends=True)
    for count in range(1, len(lines) + 1):
        path.write_bytes(b"".join(lines[:count]))
        prefixes.append(contents(read_journal(path)))
    outcomes = Counter()
    for _ in range(1500):
        path.write_bytes(damaged(whole, rng))
        try:
            outcomes[contents(read_journal(path)) in prefixes] += 1
        except JournalError:
            outcomes["error"] += 1
    assert outcomes.keys() == {True, "error"}


def test_a_journal_that_has_lost_its_line_ends_is_not_taken_for_one_torn_line(path):
    quick(path)
    path.write_bytes(joined := path.read_bytes().replace(b"\n", b"\r"))
    with pytest.raises(JournalError, match="damaged"):
        quick(path)
    assert path.read_bytes() == joined
