"""State dicts that a release stored still give the predictions that they gave then."""

import torch
from conformance import MODELS, each_model
from helpers import DATA, close, moments


@each_model
def test_a_version_1_state_dict_opens(name):
    stored = torch.load(DATA / "state-dicts-v1.pt", weights_only=True)
    model, then = MODELS[name](stored["X"], stored["Y"]), stored["models"][name]
    model.load_state_dict(then["state"])
    mean, covariance = moments(model, stored["probes"])
    close(mean, then["mean"][:, 0], atol=1e-5)
    close(covariance, then["covariance"], atol=1e-5)
    close(model.noise_variance(stored["probes"]), then["noise"], atol=1e-5)
