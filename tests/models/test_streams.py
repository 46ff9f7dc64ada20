"""Stochastic Kriging under common random numbers, against a dense model of every row."""

import pickle

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from helpers import close, fit, moments, tensor, uniform
from scipy import stats

from botorch_ext.acquisition import ApproximateKnowledgeGradient
from botorch_ext.models import IntrinsicKrigingGP, MultiScaleKernel, StochasticKrigingGP

PROBES = uniform(4, 2, seed=9)


def rows(rho=0.9, sites=12, streams=5, seed=0):
    """Streams 0 and 1 at all sites, further ones at some, and a few rows that share none."""
    rng = np.random.default_rng(seed)
    X = rng.random((sites, 2))
    pairs = [(i, s) for i in range(sites) for s in range(streams if i % 3 else 2)]
    site, label = np.array([*pairs, (0, -1), (0, -1), (1, 77)]).T
    common = np.where(label < 0, rng.normal(size=len(site)), rng.normal(size=100)[label])
    noise = rho**0.5 * common + (1 - rho) ** 0.5 * rng.normal(size=len(site))
    Y = np.sin(4 * X[site]).sum(-1) + 0.7 * noise
    return tensor(X[site]), tensor(Y[:, None]), torch.tensor(label[:, None])


def dense(model, X, labels, points, on, variances=None):
    """The covariance of the rows, the response at `points`, and outputs there on streams `on`."""
    everything = torch.cat([X, points, points])
    scale = model.outcome_transform.stdvs.item()
    prior = scale**2 * model.covar_module(model.inputs(everything)).to_dense().detach()
    label = torch.cat([labels[:, 0], torch.full((len(points),), -2), torch.tensor(on)])
    variances = model.noise_variance(everything) if variances is None else variances
    sd = variances[:, 0].sqrt() * (label != -2)
    same = ((label[:, None] == label) & (label >= 0)) | torch.eye(len(label), dtype=torch.bool)
    return prior + same * torch.outer(sd, sd) * model.noise_correlation(everything)


def condition(total, Y):
    n, total = len(Y), total + 1e7  # a flat prior on the constant
    gain = torch.linalg.solve(total[:n, :n], total[:n, n:]).T
    return gain @ Y[:, 0], total[n:, n:] - gain @ total[:n, n:]


def knowledge_gradient(mean, covariance):
    """That of the last two of four points in turn, given the moments from `condition`."""
    z, expected = tensor(np.linspace(-10, 10, 20_001))[:, None], 0.0
    weights = tensor(stats.norm.pdf(z[:, 0])) * (z[1] - z[0])
    for j in (2, 3):
        slopes = covariance[4 + j] / covariance[4 + j, 4 + j].sqrt()
        expected += (mean[: j + 1] + z * slopes[: j + 1]).amax(-1) @ weights - mean[: j + 1].max()
        covariance = covariance - torch.outer(slopes, slopes)
    return expected


@pytest.fixture(scope="module", params=["default", "multiscale", "known"])
def case(request):
    X, Y, labels = rows()
    options = {
        "multiscale": {"covar_module": MultiScaleKernel(2)},
        "known": {"train_Yvar": 0.3 + 0.4 * X[:, :1]},
    }.get(request.param, {})
    return fit(StochasticKrigingGP(X, Y, train_stream=labels, **options)), X, Y, labels


def test_the_posterior_is_that_of_all_the_rows(case):
    model, X, Y, labels = case
    mean, covariance = condition(dense(model, X, labels, PROBES, [-1] * 4), Y)
    for twin in (model, pickle.loads(pickle.dumps(model))):
        close(moments(twin, PROBES)[0], mean[:4], atol=1e-5)
        close(moments(twin, PROBES)[1], covariance[:4, :4], atol=1e-5)


def test_conditioning_adds_a_row_on_a_stream_of_its_own(case):
    model, X, Y, labels = case
    x, y = uniform(1, 2, seed=3), tensor([[0.5]])
    total = dense(
        model, torch.cat([X, x]), torch.cat([labels, torch.tensor([[-1]])]), PROBES, [-1] * 4
    )
    mean = condition(total, torch.cat([Y, y]))[0][:4]
    close(moments(model.condition_on_observations(x, y), PROBES)[0], mean, atol=5e-3)


def test_leaving_out_a_site(case):
    model, X, Y, labels = case
    held = model.leave_one_out(whole_sites=True)
    kept = (held.X[1] != X).any(-1)
    mean, covariance = condition(dense(model, X[kept], labels[kept], held.X[1:2], [-1]), Y[kept])
    close([held.mean[1, 0], held.variance[1, 0]], [mean[0], covariance[0, 0]], atol=1e-5)


@pytest.mark.parametrize("stream", [1, 3, 50])
def test_the_knowledge_gradient_on_a_stream_is_its_integral(case, stream):
    model, X, Y, labels = case
    expected = knowledge_gradient(*condition(dense(model, X, labels, PROBES, [stream] * 4), Y))
    criterion = ApproximateKnowledgeGradient(model, stream=stream, X_baseline=PROBES[:2])
    close(criterion(PROBES[None, 2:])[0], expected, atol=2e-5, rtol=0.02)
    bounds = tensor([[0, 0], [1, 1]])
    assert optimize_acqf(criterion, bounds, 1, 1, 8, retry_on_optimization_warning=False)[1] > 0


@pytest.mark.parametrize("stream", [1, 3, 50])
@pytest.mark.parametrize("summarised", [False, True])
def test_the_knowledge_gradient_where_a_sites_rows_differ_in_precision(summarised, stream):
    X, Y, labels = rows()
    points = X[Y.argmax()] + 0.2 * (PROBES - 0.5)  # close rivals, so that much is at stake
    everything = torch.cat([X, points, points])
    if summarised:
        label = torch.cat([labels, torch.full((8, 1), stream)])
        count = torch.where(label == 50, 1, 2 + 3 * (label % 4))
        model = fit(StochasticKrigingGP.from_summary(X, Y, 2.0, count[:-8], train_stream=labels))
        variances = model.noise_variance(everything) / count
    else:
        given = 0.2 + 0.6 * uniform(len(X), 1)
        model = fit(StochasticKrigingGP(X, Y, given, train_stream=labels))
        variances = torch.cat([given, model.noise_variance(everything[-8:])])
    total = dense(model, X, labels, points, [stream] * 4, variances)
    criterion = ApproximateKnowledgeGradient(model, stream=stream, X_baseline=points[:2])
    close(criterion(points[None, 2:])[0], knowledge_gradient(*condition(total, Y)), 0, 2e-3)
    if stream != 50:
        assert criterion(X[labels[:, 0] == stream, None]).max() < 1e-8


@pytest.mark.parametrize("kernel", [lambda: None, lambda: MultiScaleKernel(2)])
@pytest.mark.parametrize("rho", [0.0, 0.6, 0.99])
def test_the_correlation_is_learnt(rho, kernel):
    X, Y, labels = rows(rho, streams=60)
    model = fit(StochasticKrigingGP(X, Y, covar_module=kernel(), train_stream=labels))
    assert model.noise_correlation(PROBES)[0, 1].item() == pytest.approx(rho, abs=0.12)
    assert model.noise_variance(PROBES).mean().item() == pytest.approx(0.49, rel=0.35)


def test_many_sites_on_few_streams_do_not_make_the_level_certain():
    X, Y, labels = rows(0.99, sites=40, streams=2)
    shared, naive = (fit(StochasticKrigingGP(X, Y, train_stream=s)) for s in (labels, None))
    assert shared.posterior(PROBES).variance.min() > 3 * naive.posterior(PROBES).variance.min()


def test_bad_labels_and_bad_uses_are_named():
    X, Y, labels = rows()
    for bad in (labels[:, 0], labels[1:], labels + 0.5):
        with pytest.raises(ValueError, match=r"`train_stream` must be \d+ x 1 whole numbers"):
            StochasticKrigingGP(X, Y, train_stream=bad)
    with pytest.raises(UnsupportedError, match="`stream` needs"):
        ApproximateKnowledgeGradient(StochasticKrigingGP(X, Y), stream=0)
    with pytest.raises(ValueError, match="equal counts"):
        StochasticKrigingGP.from_summary(X[1:3], Y[1:3], 1.0, [2, 3], train_stream=[[0], [0]])


@pytest.mark.parametrize(("dtype", "level"), [(torch.float64, 1e6), (torch.float32, 1e4)])
def test_a_repeated_site_and_label_must_repeat_its_output(dtype, level):
    X, Y, labels = rows()
    X, Y, again = X.to(dtype), (Y + level).to(dtype), [*range(len(X)), 3]
    Y = Y[again]
    Y[-1] = Y[-1].nextafter(2 * Y[-1])
    StochasticKrigingGP(X[again], Y, train_stream=labels[again])
    Y[-1] += 0.05
    with pytest.raises(ValueError, match=f"Rows 3 and {len(X)} .* different outputs.* its own"):
        StochasticKrigingGP(X[again], Y, train_stream=labels[again])
    with pytest.raises(ValueError, match="different counts"):
        StochasticKrigingGP.from_summary(X[[0, 0]], 1.0, 1.0, [2, 3], train_stream=[[0], [0]])


def test_new_rows_and_fantasies_may_differ_at_an_old_site(case):
    model, X, Y, _ = case
    x, y = X[[0, 0]], Y[0] + tensor([[1], [2]])
    plain, batched = (model.condition_on_observations(x, v) for v in (y, y.expand(3, 2, 1)))
    close(moments(plain, PROBES)[0], moments(batched, PROBES)[0][0], atol=1e-5)


def test_too_many_rows_of_given_variance_are_refused_with_their_own_cure():
    X, Y = uniform(50, 2).repeat(200, 1), uniform(10_000, 1)
    labels = torch.arange(200).repeat_interleave(50)[:, None]
    StochasticKrigingGP(X, Y, train_stream=labels)
    with pytest.raises(ValueError, match=r"10,000 pairs .* Each row with a `train_Yvar` counts"):
        StochasticKrigingGP(X, Y, torch.full_like(Y, 1 / 12), train_stream=labels)


def test_each_output_has_its_own_correlation():
    (X, first, labels), second = rows(0.99), rows(0.0)[1]
    both = torch.cat([first, second], -1)
    alone = [fit(StochasticKrigingGP(X, Y, train_stream=labels)) for Y in (first, second)]
    model, points = fit(StochasticKrigingGP(X, both, train_stream=labels)), uniform(3, 4, 2)
    expected = torch.stack([own.noise_correlation(points) for own in alone], -3)
    close(model.noise_correlation(points), expected, atol=1e-6)
    for kind in (StochasticKrigingGP, IntrinsicKrigingGP):
        with pytest.raises(UnsupportedError, match="Only a model with `train_stream`"):
            kind(X, both).noise_correlation(points)
