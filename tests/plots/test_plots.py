"""What the plots draw is read back from the axes, and compared with the model."""

import dataclasses
import io

import matplotlib
import numpy as np
import pytest
import torch
from conformance import BOUNDS, MODELS, NODES, SITES, draw, each_model, fitted, surface
from helpers import close, fit, noisy_rows, tensor
from matplotlib import pyplot as plt
from matplotlib.collections import QuadMesh

from botorch_ext import Categorical, Real, Space, maximize, minimize, plots
from botorch_ext.acquisition import CompleteExpectedImprovement
from botorch_ext.models import AdditiveGlobalLocalGP, LatticeGMRF, StochasticKrigingGP

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
GRID = Space(BOUNDS, integer=True)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    def simulate(x, rng):
        return float(surface(tensor(x))) + 5 * rng.normal()

    return maximize(simulate, GRID, 120, "random", options={"replications": 4})


def cells(ax):
    """The centres of a map's cells, `n x 2`, and their values; blank cells are left out."""
    (mesh,) = (c for c in ax.collections if isinstance(c, QuadMesh))
    corners, values = mesh.get_coordinates(), mesh.get_array()
    shown = ~np.ma.getmaskarray(values)
    centres = np.asarray(corners[:-1, :-1] + corners[1:, 1:]) / 2
    return tensor(centres[shown]), tensor(np.asarray(values)[shown])


def labelled(ax, start):
    (artist,) = (a for a in ax.get_children() if str(a.get_label()).startswith(start))
    return artist


def dots(ax, start):
    return tensor(np.asarray(labelled(ax, start).get_offsets()))


@each_model
def test_maps_show_the_model(name):
    model = fitted(name)
    figure, (left, middle, right) = plt.subplots(1, 3)
    assert plots.surface(model, GRID, ax=left) is left
    X, shown = cells(left)
    assert len(X) == len(NODES)
    close(shown, model.posterior(X).mean[:, 0].detach(), 1e-6)
    close(dots(left, "sites: 3 replications"), SITES)
    close(cells(plots.noise(model, GRID, ax=middle))[1], model.noise_variance(X)[:, 0].sqrt())
    value = CompleteExpectedImprovement(model, maximize=False)(X[:, None]).detach()
    shown = cells(plots.cei(model, GRID, maximize=False, ax=right))[1]
    close(shown, value.clamp_min(value.max() / 1e4), rtol=1e-6)
    assert plt.get_fignums() == [figure.number]


def test_a_curve_with_its_band_and_its_replications():
    counts = torch.arange(1, 9)
    X, Y = noisy_rows(8, 1, counts)
    model = fit(StochasticKrigingGP(X, Y))
    ax = plots.surface(model, [(0, 1)])
    x, y = map(tensor, ax.lines[0].get_data())
    posterior = model.posterior(x[:, None])
    close(y, posterior.mean[:, 0].detach())
    edge = labelled(ax, "95%").get_paths()[0].vertices
    low = (posterior.mean - 1.96 * posterior.variance.sqrt()).min().detach()
    close(edge[:, 1].min(), low, 1e-3)
    groups = Y.split(counts.tolist())
    close(dots(ax, "sites: 1 to 8")[:, 1], torch.stack([group.mean() for group in groups]))
    area = labelled(ax, "sites").get_sizes()
    close(area / area[0], counts)
    sd = dots(plots.noise(model), "sites")[1:, 1]
    close(sd, torch.stack([group.std() for group in groups[1:]]))
    ax.figure.savefig(io.BytesIO())


def test_a_section_through_more_inputs():
    X, Y = noisy_rows(20, 3)
    model = fit(StochasticKrigingGP(X, Y))
    ax = plots.surface(model, inputs=(2, 0), at=X[0])
    shown_X, shown = (part[::500] for part in cells(ax))
    points = torch.column_stack([shown_X[:, 1], X[0, 1].expand(len(shown)), shown_X[:, 0]])
    close(shown, model.posterior(points).mean[:, 0].detach(), 1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")
    assert ax.get_title() == f"x[1] = {float(X[0, 1]):.4g}"
    close(dots(ax, "sites"), X[:1, [2, 0]])


def test_infeasible_nodes_stay_blank():
    space = Space(BOUNDS, integer=True, feasible=lambda x: x.sum() <= 18)
    model = LatticeGMRF(*draw(SITES[SITES.sum(-1) <= 18]), space=space)
    for ax in (plots.cei(model, maximize=True), plots.surface(fitted("stochastic"), space)):
        close(cells(ax)[0].unique(dim=0), NODES[NODES.sum(-1) <= 18])


def test_regions():
    model = fitted("additive")
    ax = plots.regions(model, GRID)
    X, shown = cells(ax)
    close(shown, model.region(X))
    close(dots(ax, "inducing"), model.inducing_points)
    for text in ax.texts:
        assert int(text.get_text()) == model.region(tensor([text.get_position()]))
    line = AdditiveGlobalLocalGP(*noisy_rows(30, 1), num_regions=3)
    ax = plots.regions(line)
    X, shown = cells(ax)
    close(shown, line.region(X[:, :1]))
    assert [text.get_text() for text in ax.texts] == ["0", "1", "2"]


@each_model
def test_leave_one_out_marks_a_site_that_does_not_fit(name):
    X, Y = draw()
    Y[:3] += 400
    model = MODELS[name](X, Y)
    model.load_state_dict(fitted(name).state_dict())
    held = model.leave_one_out(whole_sites=True)
    z = (held.observed - held.mean) / (held.variance + held.noise).sqrt()
    outside = z.abs() > 1.96
    assert outside[0]
    for residuals, expected in ((False, held.observed), (True, z)):
        ax = plots.leave_one_out(model, residuals=residuals)
        for container, chosen in zip(ax.containers, (~outside, outside), strict=True):
            close(
                container.lines[0].get_xydata().astype(float).T,
                torch.stack([held.mean[chosen], expected[chosen]]),
            )
            assert container.get_label().startswith(f"{int(chosen.sum())} ")


def test_a_result_shows_its_progress_and_its_recommendation(result):
    ax = plots.progress(result, label="random")
    steps = [(step.replications, step.mean) for step in result.history]
    close(ax.lines[0].get_xydata(), steps)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert {limit for step in result.history for limit in step.interval} == set(band)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["random"]
    close(dots(plots.surface(result), "recommended")[0], result.x)
    assert plots.surface(result, inputs=0).get_title() == f"x[1] = {result.x[1]}"


def test_progress_shows_the_gap_and_the_feasibility():
    def simulate(x, rng):
        return {"cost": x[0] + 0.1 * rng.normal(), "load": x[0] + 0.1 * rng.normal()}

    result = minimize(simulate, [(0, 1)], 150, objective="cost", subject_to={"load": (0.5, None)})
    ax = plots.progress(result, ax=plots.progress(result))
    (gap, _) = (line for line in ax.lines if line.get_linestyle() == "--")
    assert gap.get_ydata()[-1] == result.mean - result.gap
    _, twin = ax.figure.axes  # the second run shares the first one's
    close(twin.lines[0].get_ydata(), [step.feasibility for step in result.history])


def test_a_run_with_no_model_and_no_interval():
    bare = minimize(lambda x, rng: x[0], [(0, 1)], 5, "random", options={"recommend": "sample"})
    ax = plots.progress(bare)
    ax.figure.savefig(io.BytesIO())
    assert np.isfinite(ax.get_ylim()).all()
    with pytest.raises(TypeError, match="a result without a model"):
        plots.surface(bare)


def test_bad_arguments_open_no_figure():
    model, wide = fitted("stochastic"), StochasticKrigingGP(*noisy_rows(5, 3))
    lone = StochasticKrigingGP(*noisy_rows(1))
    for mistake, message in (
        (lambda: plots.surface(wide), r"`inputs=\(0, 1\)`"),
        (lambda: plots.surface(wide, inputs=(0, 3)), "Choose from: 0, 1, 2"),
        (lambda: plots.surface(model, [(0, 1)]), "`space` has 1 variables"),
        (lambda: plots.surface(model, at=[12, 0]), "Leave it out"),
        (lambda: plots.surface(wide, [(0, 1)] * 3, inputs=0, at=[0, 2, 0]), "Move `at`"),
        (lambda: plots.surface(model, ax=[1, 2]), "one matplotlib Axes"),
        (lambda: plots.surface(lone), "Give `space`"),
        (lambda: plots.leave_one_out(lone), "Add sites"),
        (lambda: plots.regions(model), "needs AdditiveGlobalLocalGP"),
        (lambda: plots.progress(model), "`Result` of a run"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()
    assert not plt.get_fignums()


def test_a_results_summary_and_notebook_view(result):
    details = {"largest_cei": 0.123456789, "note": "a < b", "table": np.ones(99)}
    shown = dataclasses.replace(
        result, mean=1e9 + 0.5, interval=(1e9 + 0.25, 1e9 + 0.75), details=details
    )
    assert repr(shown).splitlines() == [
        "Result",
        f"  x             {result.x.tolist()}",
        "  mean          1000000000.5  (95% interval 1000000000.25 to 1000000000.75)",
        "  replications  120 at 30 sites",
        "  stop_reason   budget",
        "  model         StochasticKrigingGP",
        "  largest_cei   0.123457",
        "  note          a < b",
    ]
    page = shown._repr_html_()
    assert page.count("<tr>") == 7
    assert ">a &lt; b</td>" in page


@pytest.mark.filterwarnings("default")
def test_axes_speak_in_the_users_names_scales_and_categories():
    space = {"rule": Categorical(["fifo", None]), "rate": Real(1e-3, 10, log=True), "n": (2, 2)}
    result = minimize(lambda x, rng: x["rate"] + rng.normal(), space, 40, method="random", seed=0)
    ax = plots.surface(result, inputs=["rule", "rate"])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("rule", "rate", "log")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["fifo", "None"]
    assert ax.get_title() == "n = 2"
