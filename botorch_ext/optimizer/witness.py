"""Noticing that the simulator is no longer the one that gave the earlier outputs.

To repeat a recorded replication would tell at once, but costs a call that the budget has no room
for and a resumed run must not make. So this only listens to the outputs that are made anyway.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import stats

from botorch_ext.observations import Observations, site_key
from botorch_ext.outputs import read_outputs
from botorch_ext.run import Run

_FEWEST = 8  # outputs, on distinct streams, on either side of a comparison
_BY_CHANCE = 1e-7  # small enough for every site of many runs, and for luck having chosen the site
_NEIGHBOURS, _MARGIN, _MOSTLY = 5, 3.0, 0.8
_LOOKS = 60  # at the first outputs. Later the search may have found something that is truly new
_COVERED = 0.6  # of each variable's range, by sites that can then speak for the whole space


class Witness:
    """Compares new outputs with the `earlier` ones at the same site, and at the sites around."""

    def __init__(self, run: Run, earlier: Observations) -> None:
        self._run, self._earlier = run, earlier
        self._rows = np.flatnonzero(earlier.count > 0)
        self._places = run.space.embed(earlier.X[self._rows])
        self._repeats: dict[bytes, list[Any]] = defaultdict(list)
        # At new sites and at old ones: the looks that are left, and what they showed, by stream.
        self._looks = [_LOOKS, _LOOKS]
        self._sides: list[dict[int, list[int]]] = [defaultdict(list), defaultdict(list)]

    @property
    def has_earlier(self) -> bool:
        """Whether there is anything to contradict."""
        return bool(len(self._rows))

    def contradicts(self, x: np.ndarray, value: Any, stream: int) -> bool:
        """Take in what one replication has returned, and say whether that settles the matter."""
        is_old = self._earlier.index(x) is not None
        if self._looks[is_old]:
            self._looks[is_old] -= 1
            if (side := self._side(x, value)) is not None:
                self._sides[is_old][stream if stream >= 0 else -1 - self._looks[is_old]].append(
                    side
                )
                sides = [np.mean(own) for own in self._sides[is_old].values()]
                if len(sides) >= _FEWEST and abs(np.mean(sides)) >= _MOSTLY:
                    return True
        if not is_old:
            return False
        (own := self._repeats[site_key(x)]).append(value)
        return len(own) >= _FEWEST and len(own).bit_count() == 1 and self._differ(x, own)

    def _differ(self, x: np.ndarray, values: list[Any]) -> bool:
        """Whether any output's ranks at one site have shifted, or its two samples lie apart."""
        for name, (new, _) in read_outputs(values).items():
            data = self._earlier.of(name) if name in self._earlier.outputs else self._earlier
            new, old = new[~np.isnan(new)], data.values(x)  # not every replication need have it
            is_new = name not in (None, *data.outputs) and self._run.goal.objective is not None
            if is_new or min(len(new), len(old)) < _FEWEST:
                continue
            apart = max(new.min() - old.max(), old.min() - new.max())
            if apart > _MARGIN * max(np.ptp(old), np.ptp(new), 1e-6 * np.abs(old).max()):
                return True
            if np.ptp(np.r_[old, new]) and stats.mannwhitneyu(old, new).pvalue < _BY_CHANCE:
                return True
        return False

    def _side(self, x: np.ndarray, value: Any) -> int | None:
        """1 or -1 if the objective is far worse or better than all around `x`, if that is known."""
        data, run = self._earlier, self._run
        distance = np.linalg.norm(self._places - run.space.embed(x[None]), axis=-1)
        order, streams, near = np.argsort(distance, kind="stable"), set[Any](), []
        for row in self._rows[order[: 10 * _NEIGHBOURS]]:
            labels = data.streams(data.X[row])[:_FEWEST].tolist()
            streams |= {label if label >= 0 else (row, i) for i, label in enumerate(labels)}
            near.append(row)
            if len(streams) >= _FEWEST and (len(near) >= _NEIGHBOURS or not distance.min()):
                break
        else:
            return None
        around = np.linalg.norm(self._places[order[: len(near)]] - self._places[order[0]], axis=-1)
        if distance.min() > np.median(around):
            # It is outside the cloud of those sites, so only all of them together can speak for it.
            span = np.ptp(run.space.to_unit(data.X[self._rows]), axis=0)
            if (span[run.space.upper > run.space.lower] < _COVERED).any():
                return None
            near = [*self._rows]
        outputs = read_outputs([value])
        (new,), _ = outputs.get(run.goal.objective) or next(iter(outputs.values()))
        lowest, highest, _ = data.shape()
        with np.errstate(over="ignore"):
            best, worst = sorted(run.sign * np.array([lowest[near].min(), highest[near].max()]))
            spread, everywhere = worst - best, np.ptp(data.mean[self._rows])
            if run.sign * new > worst + _MARGIN * spread and spread:
                return 1
            # A search that is merely succeeding also finds outputs better than those around.
            margin = max(spread, everywhere * bool(distance.min()))
            return -int(run.sign * new < best - _MARGIN * margin and spread > 0)
