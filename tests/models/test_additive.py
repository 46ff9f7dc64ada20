"""The additive global and local model, against dense calculations."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import Warp
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import close, fit, moments, noisy_rows, tensor, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.models.fit import additive as additive_fit
from botorch_ext.models.kernels.inducing import choose_inducing_points
from botorch_ext.models.kernels.regions import Regions
from botorch_ext.problems import hartman4, xiong

RAW = {"input_transform": None, "outcome_transform": None}


def scrambled(n=40, d=2, regions=3, seed=0, **options):
    """An untransformed model with known noise, and different parameters in every region."""
    X, Y = noisy_rows(n, d, 1, seed)
    noise = 0.01 + 0.1 * uniform(n, 1, seed=seed + 1)
    options = {"inducing_points": 6, **RAW, **options}
    model = AdditiveGlobalLocalGP(X, Y, noise, num_regions=regions, **options)
    model._layout.departures.data = uniform(regions, d + 1, seed=seed + 2) - 0.5
    model.global_kernel.base_kernel.lengthscale = 0.2 + 0.2 * uniform(d, seed=seed + 3)
    return model, X, Y[:, 0], noise[:, 0]


def matern(a, b, lengthscale):
    s = (5 * ((a[:, None] - b) / lengthscale).square().sum(-1) + 1e-300).sqrt()
    return (1 + s + s**2 / 3) * torch.exp(-s)


def prior(model, a, b):
    """The global and the local term of (3.24), written out."""
    Z, kernel = model.inducing_points, model.global_kernel
    scale = kernel.base_kernel.lengthscale
    low_rank = matern(a, Z, scale) @ torch.linalg.solve(matern(Z, Z, scale), matern(Z, b, scale))
    shared = kernel.outputscale * torch.where((a[:, None] == b).all(-1), 1.0, low_rank)
    local = 0
    for k, (lengthscale, variance) in enumerate(zip(*model._parts.priors()[1][:2], strict=True)):
        both = (model.region(a) == k)[:, None] & (model.region(b) == k)
        local = local + both * variance * matern(a, b, lengthscale)
    if model.estimation == "one-stage":
        return shared, local

    def gain(X):
        cross = matern(X, Z, scale)
        missing = 1 - (cross * torch.linalg.solve(matern(Z, Z, scale), cross.T).T).sum(-1)
        return (1 + kernel.outputscale * missing / model._local_kernel.outputscale).sqrt()

    return kernel.outputscale * low_rank, torch.outer(gain(a), gain(b)) * local


def dense_posterior(model, X, y, noise, points, terms=(0, 1)):
    inverse = torch.linalg.inv(sum(prior(model, X, X)) + noise.diag())
    cross, own = (sum(prior(model, points, other)[i] for i in terms) for other in (X, points))
    mu, trend = (inverse @ y).sum() / inverse.sum(), float(0 in terms)
    left = trend - (cross @ inverse).sum(-1)
    covariance = own - cross @ inverse @ cross.T + torch.outer(left, left) / inverse.sum()
    return (trend * mu + cross @ inverse @ (y - mu)).detach(), covariance.detach()


def dense_loss(model, X, y, noise):
    """Minus the log density of the contrasts of y, which is the restricted likelihood."""
    contrasts = torch.linalg.svd(torch.ones(1, len(y)).double()).Vh[1:]
    R = contrasts @ (sum(prior(model, X, X)) + noise.diag()) @ contrasts.T
    z = contrasts @ y
    return (R.logdet() + z @ torch.linalg.solve(R, z) + len(z) * math.log(2 * math.pi)) / 2


@settings(max_examples=15)
@given(st.integers(4, 40), st.integers(1, 3), st.integers(1, 4), st.integers(0, 99))
@pytest.mark.parametrize("estimation", ["one-stage", "two-stage"])
def test_likelihood_gradient_and_posterior_equal_the_dense_ones(estimation, n, d, regions, seed):
    model, X, y, noise = scrambled(n, d, regions, seed, inducing_points=3, estimation=estimation)
    fast = model._parts.data_loss(*model._sorted(model.sample()))
    dense = dense_loss(model, X, y, noise)
    close(fast, dense.detach(), 1e-6)
    parameters = [p for p in model.parameters() if p.requires_grad]
    gradients = (torch.autograd.grad(loss, parameters) for loss in (fast, dense))
    for ours, theirs in zip(*gradients, strict=True):
        close(ours, theirs, 1e-6)
    new = 1.4 * uniform(8, d, seed=seed + 4) - 0.2
    points = torch.cat([new, X[:3], new[:1]])
    expected = dense_posterior(model, X, y, noise, points)
    for ours, theirs in zip(moments(model, points), expected, strict=True):
        close(ours, theirs, 1e-6)
    close(model.posterior(points[:, None]).variance.flatten(), expected[1].diagonal(), 1e-6)


@pytest.mark.parametrize("estimation", ["one-stage", "two-stage"])
def test_each_part_equals_the_dense_one(estimation):
    model, X, y, noise = scrambled(estimation=estimation)
    points = torch.cat([uniform(9, 2, seed=7), X[:2]])
    for term, posterior in enumerate((model.global_posterior, model.local_posterior)):
        mean, covariance = dense_posterior(model, X, y, noise, points, (term,))
        close(posterior(points).mean[:, 0], mean, 1e-6)
        close(posterior(points).distribution.covariance_matrix, covariance, 1e-6)


def test_parts_add_up_in_the_users_units():
    X, Y = noisy_rows()
    model, points = AdditiveGlobalLocalGP(50 * X, 100 + 7 * Y, num_regions=2), 50 * uniform(3, 4, 2)
    total = model.global_posterior(points).mean + model.local_posterior(points).mean
    close(total, model.posterior(points).mean.detach())
    assert model.region(points).shape == (3, 4)
    assert 25 < model.inducing_points.max() <= 50


def test_with_every_point_inducing_and_no_local_variance_it_is_stochastic_kriging():
    X, Y = noisy_rows()
    model = AdditiveGlobalLocalGP(X, Y, num_regions=3, inducing_points=X.unique(dim=0))
    model._layout.departures.data[:, -1] = -60
    kriging = StochasticKrigingGP(X, Y, covar_module=copy.deepcopy(model.global_kernel))
    # Between two new points, the part that the inducing points leave open counts as independent.
    for points in (torch.cat([X[::3], uniform(1, 2)]), uniform(30, 1, 2)):
        for ours, theirs in zip(moments(model, points), moments(kriging, points), strict=True):
            close(ours, theirs, 1e-6)
    close(model._loss(model.sample()) - 3 * 800, kriging._loss(kriging.sample()).detach(), 1e-6)


def test_batches_and_gradients_of_the_joint_posterior():
    model, points = scrambled()[0], uniform(2, 3, 4, 2, seed=5)
    for whole, single in zip(moments(model, points), moments(model, points[1, 2]), strict=True):
        close(whole[1, 2], single)

    def joint(X):
        normal = model.posterior(X).distribution
        return normal.mean, normal.covariance_matrix

    assert torch.autograd.gradcheck(joint, points[0, :2].clone().requires_grad_())


def test_batch_acquisition_and_fantasies():
    X, Y = noisy_rows()
    model = fit(AdditiveGlobalLocalGP(X, Y, num_regions=3))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        criterion = qLogNoisyExpectedImprovement(
            model, X[::3], SobolQMCNormalSampler(torch.Size([32]))
        )
        bounds, options = tensor([[0, 0], [1, 1]]), {"maxiter": 15}
        best, _ = optimize_acqf(
            criterion, bounds, 2, 2, 32, options, retry_on_optimization_warning=False
        )
        fantasy = model.fantasize(best, SobolQMCNormalSampler(torch.Size([4])))
    assert torch.sin(5 * best).sum(-1).max() > 1.5
    assert (fantasy.posterior(best).variance < model.posterior(best).variance).all()
    with pytest.raises(UnsupportedError, match="fantasy"):
        fantasy.global_posterior(best)


def test_new_data_refactor_only_their_region():
    X, Y = noisy_rows(40)
    model, new = AdditiveGlobalLocalGP(X, Y, num_regions=4), tensor([[0.9, 0.9]])
    before = model.solved().regions
    updated = model.condition_on_observations(new, tensor([[3.0]]))
    changed = [k for k, region in updated.solved().regions.items() if region is not before[k]]
    assert changed == model.region(new).tolist()
    points = uniform(6, 2)
    afresh = moments(pickle.loads(pickle.dumps(updated)), points)
    close(moments(updated, points)[1], afresh[1])
    # Factors must not outlive the parameters that they came from.
    stale = model.condition_on_observations(new, tensor([[3.0]]))
    stale.global_kernel.outputscale = 9.0
    close(moments(stale, points)[0], moments(copy.deepcopy(stale), points)[0])


def test_one_region_is_refitted_alone():
    X = uniform(90, 1)
    model = AdditiveGlobalLocalGP(X, torch.sin(60 * X), 0 * X + 1e-3, 3, inducing_points=3)
    lengthscale, loss = model.local_lengthscale, model._loss(model.sample())
    model.fit_region(1)
    assert (model.local_lengthscale != lengthscale)[:, 0].tolist() == [False, True, False]
    assert model._loss(model.sample()) < loss - 10


def test_standardized_residuals_are_those_of_leaving_one_out():
    model, X, y, noise = scrambled(15)
    for i, z in enumerate(model.solved().standardized_residuals()):
        rest = torch.arange(15) != i
        mean, variance = dense_posterior(model, X[rest], y[rest], noise[rest], X[[i]])
        close(z, ((y[i] - mean) / (variance + noise[i]).sqrt()).squeeze(), 1e-6)


@pytest.mark.parametrize("estimation", ["one-stage", "two-stage"])
def test_fit_recovers_a_non_stationary_curve_and_its_noise(estimation):
    X, points, truth = uniform(300, 1), uniform(200, 1, seed=2), xiong().mean
    Y = tensor(truth(X) + 0.05 * np.random.default_rng(0).standard_normal(300))[:, None]
    model = fit(
        AdditiveGlobalLocalGP(X, Y, num_regions=4, inducing_points=8, estimation=estimation)
    )
    assert (model.posterior(points).mean[:, 0] - tensor(truth(points))).square().mean() < 0.025**2
    close(model.noise_variance(points[:1]).sqrt(), [[0.05]], 0.01)
    assert (model.local_lengthscale < model.global_kernel.base_kernel.lengthscale).all()
    assert model.local_outputscale[0] > 3 * model.local_outputscale[-1]


def test_two_stages_find_the_noise_and_are_as_accurate_as_one_in_four_variables():
    X, points, truth = uniform(500, 4), uniform(400, 4, seed=2), hartman4().mean
    Y = tensor(truth(X) + 0.1 * np.random.default_rng(0).standard_normal(500))[:, None]
    one, two = (
        fit(AdditiveGlobalLocalGP(X, Y, inducing_points=24, estimation=e))
        for e in ("one-stage", "two-stage")
    )
    errors = [m.posterior(points).mean[:, 0] - tensor(truth(points)) for m in (one, two)]
    assert errors[1].norm() < 1.15 * errors[0].norm()
    assert 0.07 < two.noise_variance(points[:1]).sqrt() < 0.13
    assert 0.6 < (errors[1].square() / two.posterior(points).variance[:, 0]).mean().sqrt() < 1.4


@pytest.mark.parametrize("estimation", ["one-stage", "two-stage"])
def test_a_region_fitted_alone_ends_at_the_minimum_of_its_dense_loss(estimation):
    model, X, y, noise = scrambled(60, estimation=estimation)
    inside = model.region(X) == 1
    F, missing = model.solved().shared.features(X[inside])
    residual = y[inside] - F @ model.solved().system.beta
    model.fit_region(1)
    white = missing * (estimation == "one-stage")
    K = prior(model, X[inside], X[inside])[1] + (noise[inside] + white).diag()
    loss = (K.logdet() + residual @ torch.linalg.solve(K, residual)) / 2
    loss = loss + model._parts.departure_loss()
    assert torch.autograd.grad(loss, model._layout.departures)[0][1].abs().max() < 0.05


def test_fitting_some_regions_first_predicts_as_well_as_fitting_all_at_once(monkeypatch):
    X, points, truth = uniform(1200, 1), uniform(500, 1, seed=2), xiong().mean
    Y = tensor(truth(X) + 0.05 * np.random.default_rng(0).standard_normal(1200))[:, None]
    errors = []
    for most in (1200, 100):
        monkeypatch.setattr(additive_fit, "_JOINT_SITES", most)
        model = fit(AdditiveGlobalLocalGP(X, Y, num_regions=40, inducing_points=4))
        errors.append((model.posterior(points).mean[:, 0] - tensor(truth(points))).norm())
        assert model._layout.departures.all()
    assert errors[1] < 1.15 * errors[0]


def test_the_tree_finds_the_regions_that_all_distances_give_even_on_a_lattice():
    X = torch.cartesian_prod(*[torch.arange(90.0, dtype=torch.float64)] * 2)
    regions = Regions(X, 300, svm=False)
    assert regions(X).equal(torch.cat([regions(part) for part in X.split(1000)]))


@pytest.mark.parametrize("estimation", ["one-stage", "two-stage"])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_very_few_points_one_in_each_region(n, estimation):
    X, Y = noisy_rows(n, 2, 1)
    model = fit(AdditiveGlobalLocalGP(X, Y, 0 * Y, num_regions=n, estimation=estimation))
    assert sorted(model.region(X).tolist()) == list(range(n))
    close(model.posterior(X).mean, Y, 1e-6)
    assert (model.posterior(uniform(3, 2, seed=9)).variance > 1e-6).all()


def test_regions_with_no_point():
    full, X, y, noise = scrambled()
    kept = full.region(X) != 1
    data = X[kept], y[kept], noise[kept]
    model = AdditiveGlobalLocalGP(data[0], data[1][:, None], data[2][:, None], **RAW)
    model.load_state_dict(full.state_dict())
    for ours, theirs in zip(moments(model, X), dense_posterior(full, *data, X), strict=True):
        close(ours, theirs, 1e-6)
    fit(model).fit_region(1)
    close(model._layout.departures[1], [0, 0, 0], 1e-3)


def test_a_heavily_clustered_design_gives_small_regions_and_a_good_fit():
    X = torch.cat([uniform(80, 2), 0.5 + 1e-7 * uniform(700, 2, seed=2)])
    truth = torch.sin(5 * X).sum(-1, keepdim=True)
    Y = truth + 0.1 * tensor(np.random.default_rng(0).standard_normal((780, 1)))
    model = fit(AdditiveGlobalLocalGP(X, Y), optimizer_kwargs={"options": {"maxiter": 10}})
    assert model.region(X).bincount().max() <= 384
    assert (model.posterior(X).mean - truth).square().mean().sqrt() < 0.05


def test_no_tensor_is_of_the_order_of_n_by_n():
    class Watch(TorchFunctionMode):
        largest = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.largest = max(self.largest, result.numel())
            return result

    X, Y = noisy_rows(2000, 2, 1)
    with Watch() as watch:
        model = fit(AdditiveGlobalLocalGP(X, Y), optimizer_kwargs={"options": {"maxiter": 1}})
        assert model.posterior(X).variance.shape == (2000, 1)
    assert 2000 < watch.largest < 2000**2 / 5


def test_the_svm_puts_a_border_in_the_middle_of_the_gap_and_voronoi_between_the_centres():
    X = tensor([0.0, 0.1, 0.2, 0.3, 0.4, 0.98, 0.99, 1.0])[:, None]
    for partition, border in (("svm", 0.69), ("voronoi", 0.595)):
        model = AdditiveGlobalLocalGP(X, X, num_regions=2, partition=partition)
        assert model.region(tensor([[border - 0.005], [border + 0.005]])).tolist() == [0, 1]


def test_inducing_points_are_the_centroids_of_connected_bands():
    X, y = np.arange(9.0)[:, None], np.array([0, 0, 0, 1, 1, 0, 0, 0, 0.0])
    region = np.array([0] * 7 + [1] * 2)
    assert choose_inducing_points(X, y, region, 2, 9)[:, 0].tolist() == [1, 3.5, 5.5, 7.5]
    assert len(choose_inducing_points(X, y, region, 2, 3)) == 3


def test_summaries_float32_and_devices():
    X, Y = noisy_rows()
    model, points, Y3 = AdditiveGlobalLocalGP(X, Y, num_regions=2), uniform(4, 2), Y.view(-1, 3)
    summary = AdditiveGlobalLocalGP.from_summary(X[::3], Y3.mean(1), Y3.var(1), 3, num_regions=2)
    mll = [ExactMarginalLogLikelihood(m.likelihood, m) for m in (model, summary)]
    close(model.compute_custom_loss(mll[0]), summary.compute_custom_loss(mll[1]).detach())
    single = fit(AdditiveGlobalLocalGP(X.float(), Y.float(), num_regions=2))
    assert single.posterior(points.float()).mean.dtype == torch.float32
    close(single.posterior(points.float()).mean, fit(model).posterior(points).mean.detach(), 0.02)
    points.requires_grad_()
    with torch.device("meta"):
        model.posterior(points).distribution.covariance_matrix.sum().backward()
    assert points.grad.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_regions": 21}, "20 distinct sites"),
        ({"num_regions": 0}, "num_regions"),
        ({"partition": "grid"}, "voronoi"),
        ({"estimation": "ml"}, "two-stage"),
        ({"inducing_points": torch.zeros(3)}, "inducing_points.*n x 2"),
        ({"inducing_points": torch.zeros(3, 2), "num_bands": 4}, "num_bands"),
        ({"input_transform": Warp(2, [0, 1])}, "fixed transform"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        AdditiveGlobalLocalGP(*noisy_rows(), **options)
