"""What `TrustRegionGP` and `RegionKnowledgeGradient` do with a region, beyond the shared tests."""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from gpytorch.kernels import MaternKernel, ScaleKernel
from helpers import close, fit, moments, tensor
from second_device import second_device

from botorch_ext.acquisition import RegionKnowledgeGradient
from botorch_ext.models import TrustRegionGP, UpperTailWarp
from botorch_ext.trust_region import TrustRegion

BOUNDS = tensor([[0, 100], [10, 300]])
REGION = TrustRegion(BOUNDS).around([5, 200], 0.1)
PROBES = REGION.sample(12, 1)


def mean(X):
    return ((X - tensor([5.5, 190])) / tensor([1, 20])).square().sum(-1, keepdim=True)


def rows(shared=0.0, own=0.3, sites=40):
    """Sites in blocks of eight, each on three streams that shift all their outputs."""
    rng = np.random.default_rng(0)
    X = REGION.sample(sites, rng).repeat_interleave(3, 0)
    streams = torch.arange(3 * sites) // 24 * 3 + torch.arange(3 * sites) % 3
    noise = rng.normal(0, shared, sites)[streams] + rng.normal(0, own, 3 * sites)
    return X, mean(X) + tensor(noise)[:, None], streams[:, None]


@pytest.mark.parametrize("kernel", [None, ScaleKernel(MaternKernel())], ids=["own", "matern"])
def test_with_known_noise_it_is_ordinary_kriging_in_the_regions_coordinates(kernel):
    X, Y, _ = (t[::3] for t in rows())
    model = fit(TrustRegionGP(X, Y, 0 * Y + 0.09, REGION, covar_module=kernel))
    close(model.inputs(PROBES), REGION.whitening()(PROBES))
    actual, scale = moments(model, PROBES), model.outcome_transform.stdvs.item()
    with torch.no_grad():
        K = scale**2 * model.covar_module(model.inputs(torch.cat([X, PROBES]))).to_dense()
        misfit = scale**2 * model._cell_covariance()[1].diag()
    n, ones = len(X), torch.ones(len(X), 1).double()
    system = torch.cat([K[:n, :n] + 0.09 * torch.eye(n) + misfit, ones], 1)
    system = torch.cat([system, torch.cat([ones.T, 0 * ones[:1]], 1)])
    right = torch.cat([K[:n, n:], torch.ones(1, len(PROBES))])
    weights = torch.linalg.solve(system, right)
    close(actual[0], (weights[:n].T @ Y)[:, 0], 1e-4)
    close(actual[1], K[n:, n:] - weights.T @ right, 1e-4)


def test_shared_streams_take_their_noise_out_of_differences():
    X, Y, streams = rows(shared=5.0, own=0.02)
    errors = [
        (
            moments(fit(TrustRegionGP(X, Y, None, REGION, labels)), PROBES)[0] - mean(PROBES)[:, 0]
        ).std()
        for labels in (streams, None)
    ]
    assert errors[0] < 0.02 < 0.2 < errors[1]


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("height", [1e3, 1e12, 1e100])
def test_a_wall_leaves_the_floor_as_it_is(height, maximize):
    (X, Y, _), sign = rows(sites=80), -1 if maximize else 1
    Y = sign * (Y + height * (X[:, :1] < 3.8).double())
    model = fit(TrustRegionGP(X, Y, region=REGION, maximize=maximize))
    floor = PROBES[PROBES[:, 0] > 4.5]
    close(sign * moments(model, floor)[0], mean(floor)[:, 0], 0.4)


def test_a_site_that_is_alone_on_unlucky_streams_is_no_wall():
    X, Y, streams = rows(shared=50.0, own=0.02, sites=80)
    model = None
    for _ in range(2):
        model = fit(TrustRegionGP(X, Y, None, REGION, streams, maximize=False, previous=model))
    x = REGION.center[None]
    X, Y, streams = map(torch.cat, ((X, x), (Y, mean(x) + 75), (streams, streams[-1:] + 1)))
    assert (
        not TrustRegionGP(X, Y, None, REGION, streams, maximize=False, previous=model)
        .summary()
        .is_high[-1]
    )


def test_it_keeps_the_cells_nearest_to_the_region():
    far = TrustRegion(BOUNDS).sample(500, 0)
    X = torch.cat([far, REGION.sample(30, 0)])
    kept = TrustRegionGP(X, mean(X), region=REGION, max_cells=60).cells.X
    assert len(kept) == 60
    assert (REGION.whitening()(kept) - 0.5).norm(dim=-1).max() < 0.7


def test_a_state_dict_restores_a_fit():
    X, Y, streams = rows(shared=1.0)
    model, fresh = (TrustRegionGP(X, Y, None, REGION, streams, maximize=False) for _ in range(2))
    fresh.load_state_dict(fit(model).state_dict())
    for restored, expected in zip(moments(fresh, PROBES), moments(model, PROBES), strict=True):
        close(restored, expected)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
def test_stock_criteria_find_the_optimum():
    X, Y, streams = rows(shared=0.1, own=0.1)
    model = fit(TrustRegionGP(X, -Y, None, REGION, streams, maximize=True))
    torch.manual_seed(0)
    for criterion in (
        LogExpectedImprovement(model, -0.1),
        qLogNoisyExpectedImprovement(model, X[::9]),
    ):
        assert mean(optimize_acqf(criterion, REGION.bounds, 1, 2, 64)[0]) < 0.2


@pytest.mark.slow
def test_a_round_on_a_device():
    def a_round(where):
        X, Y, streams = (t.to(where) for t in rows(shared=1.0))
        region = REGION.to(where)
        for _ in range(2):
            model = fit(TrustRegionGP(X, Y, None, region, streams))
            region = region.update(model, False)
        return region.bounds, RegionKnowledgeGradient(model, region)(region.sample(3, 0)[:, None])

    with second_device() as device:
        for value, expected in zip(a_round(device), a_round("cpu"), strict=True):
            assert value.device == device
            close(value.cpu(), expected.detach(), 1e-4, 1e-3)


def test_the_warp_keeps_the_floor_and_the_order_and_has_an_inverse():
    Y = torch.cat([torch.linspace(0, 1, 30), torch.logspace(2, 12, 6)]).double()[:, None]
    for sign in (1, -1):
        warp = UpperTailWarp(maximize=sign < 0)
        warped, variance = warp(sign * Y, Y)
        close(warped[:30], sign * Y[:30], 0)
        assert (sign * warped.diff(dim=0) > 0).all()
        assert warped.abs().max() < 100
        for restored, given in zip(
            warp.eval().untransform(warped, variance), (sign * Y, Y), strict=True
        ):
            close(restored, given, 0, 1e-9)


@pytest.mark.parametrize("replications", [1, 16])
def test_the_criterion_is_the_expected_gain_in_the_best_mean(replications):
    X, Y, _ = (t[:36] for t in rows(own=1.0))
    model = fit(TrustRegionGP(X, Y, region=REGION))
    points, x = torch.cat([REGION.center[None], PROBES]), tensor([[5.6, 195]])
    criterion = RegionKnowledgeGradient(model, REGION, False, replications, X_baseline=points)
    means, covariance = moments(model, torch.cat([points, x]))
    variance = covariance[-1, -1] + model.noise_variance(x).squeeze() / replications
    z = tensor(np.random.default_rng(0).standard_normal((200_000, 1)))
    steps = z * covariance[-1] / variance.sqrt()
    gains = means.min() - (means + steps).amin(-1) + steps[:, means.argmin()]
    close(criterion(x[None]).exp(), [gains.mean()], 4 * float(gains.std()) / 200_000**0.5)


def test_a_batch_spreads_out_and_stays_in_the_region():
    X, Y, streams = rows(shared=1.0, own=1.0)
    region = REGION.update(fit(TrustRegionGP(X, Y, None, REGION, streams)), False)
    criterion = RegionKnowledgeGradient(region.model, region, replications=200)
    torch.manual_seed(0)
    X, _ = optimize_acqf(criterion, region.bounds, 3, 2, 32, sequential=True)
    z = (region.whitening()(X) - 0.5) * 12**0.5
    assert z.norm(dim=-1).max() < 2.2
    assert torch.pdist(z).min() > 0.3
    with pytest.raises(ValueError, match="maximize=False"):
        RegionKnowledgeGradient(region.model, region, maximize=True)
