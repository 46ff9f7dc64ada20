"""Markdown tables, ratios with their intervals, and a picture of ratios."""

import warnings

import numpy as np
from scipy import stats


def row(*cells):
    """Print one row of a Markdown table."""
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(text), "|", flush=True)


def header(*titles):
    """Start a Markdown table."""
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def mean_and_error(values):
    """A mean with its standard error, as text."""
    if len(values) < 2:
        return f"{np.mean(values):.3g}"
    return f"{np.mean(values):.3g} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2g}"


def geometric_mean(ratios):
    """That of one ratio a problem, as text, with a 95% t interval for other problems like these.

    A ratio that is zero or not finite, as where one side has no runs, is left out and counted.
    """
    logs = np.log([ratio for ratio in ratios if 0 < ratio < np.inf])
    if not len(logs):
        return "none"
    text = f"{np.exp(logs.mean()):.3g}"
    if len(logs) > 1:
        half = stats.t.isf(0.025, len(logs) - 1) * stats.sem(logs)
        text += " ({:.3g} to {:.3g})".format(*np.exp(logs.mean() + np.array([-half, half])))
    return text + f" on {len(logs)} of {len(ratios)}" * (len(logs) < len(ratios))


def p_of_worse(ours, theirs):
    """Welch's one-sided test that our gaps are the larger, as text."""
    with warnings.catch_warnings(action="ignore"):  # of equal gaps
        test = stats.ttest_ind(ours, theirs, equal_var=False, alternative="greater")
    return f"{np.nan_to_num(test.pvalue, nan=0.5):.2f}"


def by_family(gaps):
    """The mean gap of each method at its best setting, which follows a comma in its name."""
    means = {}
    for method, own in gaps.items():
        family = method.split(",")[0]
        means[family] = min(np.mean(own), means.get(family, np.inf))
    return means


def draw_ratios(ratios, label, path):
    """A row for each problem of `ratios`, and a mark for each method, on a log scale."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1.2 + 0.26 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    methods = sorted({m for own in ratios.values() for m in own}, key=lambda m: (m != "auto", m))
    for method, marker in zip(methods, "osD^vPX<>", strict=False):
        points = [(own[method], i) for i, own in enumerate(ratios.values()) if method in own]
        ours = {"s": 60, "color": "black", "zorder": 3}
        style = ours if method == "auto" else {"s": 24, "alpha": 0.75, "zorder": 2}
        axes.scatter(*zip(*points, strict=True), marker=marker, label=method, **style)
    for i in range(0, len(ratios), 2):
        axes.axhspan(i - 0.5, i + 0.5, color="0.95", zorder=0)
    axes.axvline(1, color="0.4", linewidth=1, zorder=1)
    axes.set(xscale="log", xlabel=label, ylim=(len(ratios) - 0.5, -0.5))
    axes.set_yticks(range(len(ratios)), ratios)
    axes.xaxis.set_major_formatter("{x:,g}")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)
