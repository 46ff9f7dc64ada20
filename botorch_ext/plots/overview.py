"""All the variables at once: what each does at the answer, and which other designs would do."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from botorch_ext.checks import check_count
from botorch_ext.plots.canvas import Z95, axes_or_new, label_axis, names_of, show_value
from botorch_ext.plots.rivals import LIKELY, Judged, Rivals
from botorch_ext.result import Result
from botorch_ext.space.domain import distinct_rows, farthest

_COLUMNS, _PANELS = 4, 12
_ZONES = {"as good as the answer": "C2", "breaks a limit": "C1", "fails or is penalised": "0.4"}
_STAR: dict[str, Any] = {"marker": "*", "markersize": 13, "color": "C3", "linestyle": "none"}


def effects(
    result: Result,
    *,
    output: str | None = None,
    margin: float | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """A panel for each variable: how the mean changes as it alone moves away from the answer.

    The panels are in order of the largest change, and the band is a 95% interval for the change.
    Shading shows where a design is likely to be as good as the answer, and to break a limit. A
    variable that is inactive at the answer has no panel.

    Args:
        result: The result of a run.
        output: The output to draw. By default, the objective.
        margin: How much worse a design may be, and still count as good. By default the run's
            `tolerance`, or else half the width of the answer's interval.
        axes: To draw on: one for each of the most important variables. By default, up to twelve.

    Returns:
        The axes that were drawn on.
    """
    rivals = Rivals(result, margin, output)
    is_active = rivals.run.space.is_active(rivals.x)
    lines = {i: rivals.judge(rivals.line(i)) for i in _varying(rivals) if is_active[i]}
    order = sorted(lines, key=lambda i: -np.ptp(np.append(lines[i].change[~lines[i].is_bad], 0)))
    panels = _panels(min(len(order), _PANELS)) if axes is None else np.ravel(np.array(axes, object))
    panels, shown = panels[: len(order)], set[str]()
    for i, ax in zip(order, map(axes_or_new, panels), strict=False):
        shown |= _draw_effect(ax, lines[i], i, is_unordered=rivals.run.space.categories[i] > 0)
        ax.plot(rivals.x[i], 0, **_STAR)
        label_axis(ax, "x", rivals.space, i)
        if rivals.run.space.categories[i]:
            plt.setp(ax.get_xticklabels(), rotation=25, ha="right", rotation_mode="anchor")
    for ax in panels[:: _COLUMNS if axes is None else len(panels)]:
        where = ", where returned" * rivals.is_partial
        ax.set_ylabel(f"change in {rivals.output or 'the mean'}{where}")
    keys: list[Any] = [
        Patch(color=c, alpha=0.3, label=zone) for zone, c in _ZONES.items() if zone in shown
    ]
    keys.insert(0, Line2D([], [], label="the answer", **_STAR))
    if axes is None:
        panels[0].figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    else:
        panels[0].legend(handles=keys, fontsize="small")
    return panels


def alternatives(
    result: Result, *, margin: float | None = None, most: int = 12, ax: Axes | None = None
) -> Axes:
    """Designs that are likely to be as good as the answer, each as a line across the variables.

    They are the most unlike each other among the sites, and the designs that differ from the answer
    in one variable. A design that is merely unexplored is not shown.

    Args:
        result: The result of a run.
        margin: As for `effects`.
        most: The most designs to draw, besides the answer.
        ax: The axes to draw on.
    """
    most, rivals = check_count("most", most), Rivals(result, margin)
    run, varying, names = rivals.run, _varying(rivals), names_of(rivals.space)
    X = distinct_rows(np.vstack([run.observations.X[run.observed()], *map(rivals.line, varying)]))
    good = X[rivals.judge(X).as_good >= LIKELY]
    chosen = np.vstack([rivals.x, good])
    unit = run.space.embed(chosen).round(1)  # so that designs which look alike are drawn once
    chosen = chosen[[0, *farthest(unit, unit[:1], most)]]
    ax, places = axes_or_new(ax), range(len(varying))
    is_active = run.space.is_active(chosen)
    heights = np.where(is_active, run.space.to_unit(chosen), np.nan)[:, varying]
    for k, own in enumerate(heights[1:]):
        ax.plot(places, own, ".-", color="C2", alpha=0.6, label=None if k else "as good")
    ax.plot(places, heights[0], "*-", color="C3", markersize=13, linewidth=2, label="the answer")
    for place, i in zip(places, varying, strict=True):
        ax.axvline(place, color="0.7", linewidth=0.8, zorder=0)
        drawn = np.sort(chosen[is_active[:, i], i])
        values = np.r_[drawn[:1], drawn[-1:], chosen[:1, i][is_active[:1, i]], run.space.box[:, i]]
        _label_values(ax, rivals, place, i, values)
    ax.set_xticks(places, [names[i] for i in varying], rotation=30 if len(places) > 5 else 0)
    ax.set(yticks=[], xlim=(-0.2, len(places) - 0.4), ylim=(-0.08, 1.08))
    which = "Designs" if len(chosen) > 1 else "No clearly different design is"
    ax.set_title(f"{which} likely within {rivals.margin:.3g} of the answer", fontsize="medium")
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax


def _varying(rivals: Rivals) -> list[int]:
    low, high = rivals.run.space.box
    if not (high > low).any():
        raise ValueError("Every variable is fixed, so there is nothing to draw.")
    return np.flatnonzero(high > low).tolist()


def _panels(count: int) -> np.ndarray:
    columns, rows = min(count, _COLUMNS), math.ceil(count / _COLUMNS)
    size = (max(6.0, 1 + 2.4 * columns), 0.6 + 2.3 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for unused in panels[count:]:
        unused.remove()
    return panels[:count]


def _draw_effect(ax: Axes, line: Judged, i: int, is_unordered: bool) -> set[str]:
    """Draw the change along variable `i`, and return the zones that have been shaded."""
    x, change, half = line.X[:, i], np.where(line.is_bad, np.nan, line.change), Z95 * line.sd
    if is_unordered:
        ax.errorbar(x, change, half, fmt="o", color="C0", capsize=3)
    else:
        ax.plot(x, change, ".-" if len(x) < 30 else "-", color="C0")
        ax.fill_between(x, change - half, change + half, color="C0", alpha=0.2, linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    # Each point stands for the stretch up to half way to its neighbours.
    ends = [x[0] - 0.5 * is_unordered], [x[-1] + 0.5 * is_unordered]
    edges = np.r_[ends[0], (x[1:] + x[:-1]) / 2, ends[1]]
    breaks = (line.feasibility <= 1 - LIKELY) & ~line.is_bad
    zones = dict(zip(_ZONES, (line.as_good >= LIKELY, breaks, line.is_bad), strict=True))
    for zone, holds in zones.items():
        for first, last in np.flatnonzero(np.diff(np.r_[0, holds, 0])).reshape(-1, 2):
            style: dict[str, Any] = {"alpha": 0.3, "linewidth": 0, "zorder": 0, "label": f"_{zone}"}
            ax.axvspan(edges[first], edges[last], color=_ZONES[zone], **style)
    return {zone for zone, holds in zones.items() if holds.any()}


def _label_values(ax: Axes, rivals: Rivals, place: int, i: int, values: np.ndarray) -> None:
    """Write those of the `values` of variable `i` that do not crowd an earlier one."""
    X, written = np.tile(rivals.x.astype(float), (len(values), 1)), list[float]()
    X[:, i] = values
    for value, height in zip(values, rivals.run.space.to_unit(X)[:, i], strict=True):
        if all(abs(height - other) > 0.05 for other in written):
            written.append(height)
            box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7}
            text = show_value(rivals.space, i, value)
            ax.annotate(
                text, (place, height), (9, 0), textcoords="offset points", va="center", bbox=box
            )
