"""What a release stored still opens, and says what it said then."""

import gzip
import importlib
import pickle

import numpy as np
import pytest
import torch
from conformance import MODELS, NEW, surface
from helpers import DATA, close, fit, moments, tensor

from botorch_ext import Space, minimize
from botorch_ext.legacy import MOVED
from botorch_ext.models import AdditiveGlobalLocalGP, TrustRegionGP
from botorch_ext.trust_region import TrustRegion

STATES = {v: torch.load(DATA / f"state-dicts-v{v}.pt", weights_only=True) for v in (1, 2)}
PICKLES = pickle.loads(gzip.decompress((DATA / "pickles-v1.gz").read_bytes()))
SEVERAL = torch.load(DATA / "several-outputs-v1.pt", weights_only=True)


def check_predictions(model, X, then):
    mean, covariance = moments(model, tensor(X))
    close(mean, tensor(then["mean"]).flatten(), atol=1e-5)
    close(covariance, then["covariance"], atol=1e-5)
    close(model.noise_variance(tensor(X)), then["noise"], atol=1e-5)


def test_an_old_name_gives_the_very_module_that_has_replaced_it():
    for old, new in MOVED.items():
        found = importlib.import_module(f"botorch_ext.{old}")
        assert found is importlib.import_module(f"botorch_ext.{new}")
        assert found.__spec__.name == f"botorch_ext.{new}"


@pytest.mark.parametrize(("version", "name"), [(v, n) for v in STATES for n in STATES[v]["models"]])
def test_a_state_dict_opens(version, name):
    stored = STATES[version]
    model, then = MODELS[name](stored["X"], stored["Y"]), stored["models"][name]
    model.load_state_dict(then["state"])
    check_predictions(model, stored["probes"], then)


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize("estimation", ["one-stage", "two-stage"])
def test_a_model_fitted_in_two_stages_keeps_its_covariance(version, estimation):
    then = torch.load(DATA / f"two-stage-v{version}.pt", weights_only=True)
    model = AdditiveGlobalLocalGP(then["X"], then["Y"], estimation=estimation)
    model.load_state_dict(then["state"])
    for opened in (model, pickle.loads(gzip.decompress(then["pickle"].numpy().tobytes()))):
        check_predictions(opened, then["probes"], then)


@pytest.mark.parametrize("name", SEVERAL["models"])
def test_a_model_of_several_outputs_opens_from_its_state_dict_and_its_pickle(name):
    model, then = MODELS[name](SEVERAL["X"], SEVERAL["Y"]), SEVERAL["models"][name]
    model.load_state_dict(then["state"])
    for opened in (model, pickle.loads(gzip.decompress(then["pickle"].numpy().tobytes()))):
        posterior = opened.posterior(NEW, observation_noise=True)
        close(posterior.mean, then["mean"], atol=1e-5)
        close(posterior.variance, then["variance"], atol=1e-5)


@pytest.mark.parametrize("name", PICKLES["models"])
def test_a_pickled_model_predicts_as_before_and_can_go_on(name):
    then = PICKLES["models"][name]
    model = pickle.loads(then["pickle"])
    check_predictions(model, then["X"], then)
    check_predictions(pickle.loads(pickle.dumps(model)), then["X"], then)
    X = NEW[NEW.sum(-1) < 23]
    grown = fit(model.condition_on_observations(X, surface(X)))
    close(grown.posterior(X).mean, surface(X), atol=25)


@pytest.mark.parametrize("name", PICKLES["results"])
def test_a_pickled_result_opens_whole(name):
    then = PICKLES["results"][name]
    result = pickle.loads(then["pickle"])
    assert result.x.tolist() == then["x"]
    for field in ("mean", "interval", "replications", "stop_reason"):
        assert getattr(result, field) == then[field]
    assert [(s.replications, s.x.tolist(), s.mean) for s in result.history] == then["history"]
    assert sorted(result.details) == then["details"]
    data = result.observations
    sites = zip(data.X, data.failures, strict=True)
    assert [(x.tolist(), data.values(x).tolist(), f) for x, f in sites] == then["sites"]
    assert then["stop_reason"] in repr(result)
    if then["model"] is not None:
        check_predictions(result.model, then["model"]["X"], then["model"])


def test_a_run_starts_from_pickled_observations():
    data = pickle.loads(PICKLES["results"]["auto"]["pickle"]).observations
    space = Space([(0, 5), (0, 5)], True)
    result = minimize(
        lambda x, rng: 20 + ((x - [2, 3]) ** 2).sum() + rng.normal(), space, 40, observations=data
    )
    assert result.observations.replications == data.replications + 40
    assert np.abs(result.x - [2, 3]).sum() <= 1


@pytest.mark.parametrize("name", PICKLES["spaces"])
def test_a_pickled_space_opens(name):
    then = PICKLES["spaces"][name]
    space = pickle.loads(then["pickle"])
    assert repr(space) == then["repr"]
    assert space.sample(8, 1).tolist() == then["sample"]


def test_the_trust_region_parts_open_from_a_result_and_a_state_dict():
    then = pickle.loads(gzip.decompress((DATA / "parts-v1.gz").read_bytes()))
    result, (X, Y, streams) = pickle.loads(then["result"]), then["rows"]
    check_predictions(result.local_model, then["probes"], then["local_model"])
    close(result.trust_region.center, then["center"])
    close(result.trust_region.covariance, then["covariance"])
    assert result.trust_region.update(result.local_model, False).is_local
    # This model is fitted when it is asked for, so a later release may fit it better.
    close(moments(result.models["wait"], tensor(then["probes"]))[0], then["wait"]["mean"], 0.05)

    region = TrustRegion([(0, 4), (0, 9)]).around([2, 4], 0.2)
    model = TrustRegionGP(X, Y, None, region, streams, maximize=False)
    model.load_state_dict(then["state"])
    check_predictions(model, then["probes"], then["fitted"])
