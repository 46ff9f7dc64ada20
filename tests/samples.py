"""A sample of all that a release stores, made with public names only.

`python tests/samples.py FILE` writes that of the installed package. Later releases open it with
these same recipes, so add recipes and never change one.
"""

import copy
import io
import lzma
import pickle
import sys
import tempfile
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize, Warp
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_ext as bx
from botorch_ext import models, problems

BOX = [(0, 6), (0, 6)]
GRID = bx.Space(BOX, integer=True)
NAMED = {
    "rate": bx.Real(1.1, 30, log=True),
    "servers": bx.Integer(2, 8, step=2),
    "rule": bx.Categorical(["fifo", None]),
}
LIMITS = {"objective": "cost", "subject_to": {"wait": (None, 2.0)}}


def bowl(x, rng):
    return 20 + ((x - [2, 4]) ** 2).sum() / 4 + rng.normal(0, 0.5 + x[0] / 12)


def hill(x, rng):
    return -bowl(x, rng)


def exact(x, rng):
    return 20 + ((x - [2, 4]) ** 2).sum() / 4


def patchy(x, rng):
    return np.nan if rng.random() < 0.1 else bx.Estimate(bowl(x, rng), 0.7)


def queue(x, rng):
    cost = x["rate"] + x["servers"] / 4 + (x["rule"] is None)
    return {"cost": rng.normal(cost, 0.1), "wait": rng.exponential(2 / (x["rate"] - 1))}


def _run(simulate, space, budget, method="auto", call=bx.minimize, **settings):
    return simulate, partial(call, space=space, budget=budget, method=method, **settings)


# Each is a simulator, and a call that takes it and a `journal`.
RUNS = {
    "auto": _run(bowl, BOX, 200),
    "auto-maximum": _run(hill, GRID, 100, call=bx.maximize, x0=[5, 1]),
    "auto-limits": _run(queue, NAMED, 200, seed=3, **LIMITS),
    "auto-tolerance": _run(bowl, BOX, 2000, tolerance=1.0),
    "auto-deterministic": _run(exact, GRID, 60, options={"deterministic": True}),
    "auto-failures": _run(
        patchy, bx.Space(BOX, constraints=[bx.Linear({0: 1, 1: 1}, high=9)]), 80, on_error="skip"
    ),
    "ego": _run(exact, BOX, 14, "ego", options={"design_size": 10}),
    "noisy-ego": _run(bowl, BOX, 16, "noisy-ego", options={"design_size": 12, "replications": 1}),
    "tsso": _run(bowl, BOX, 100, "tsso", options={"design_size": 7, "replications": 10}),
    "sego": _run(bowl, BOX, 100, "sego", options={"design_size": 7, "replications": 10}),
    "cglo": _run(bowl, BOX, 120, "cglo"),
    "pglo": _run(bowl, BOX, 120, "pglo"),
    "multistart-pattern": _run(bowl, BOX, 120, "multistart-pattern"),
    "gmia": _run(bowl, GRID, 120, "gmia"),
    "kn": _run(bowl, bx.Space([(1, 3), (3, 4)], True), 500, "kn", options={"delta": 1.0}),
    "random": _run(bowl, BOX, 40, "random"),
    "precision": _run(bowl, BOX, 2000, "minimax", bx.fit_to_precision, relative_error=0.1),
}
# Each is a simulator, and a call that takes a `journal`.
OPTIMIZERS = {
    "auto": (bowl, partial(bx.Optimizer, BOX, 120, maximize=False)),
    "auto-limits": (queue, partial(bx.Optimizer, NAMED, 150, maximize=False, **LIMITS)),
    "auto-tolerance": (bowl, partial(bx.Optimizer, BOX, 2000, maximize=False, tolerance=1.0)),
    "gmia": (hill, partial(bx.Optimizer, GRID, 120, maximize=True, method="gmia")),
}
SPACES = {
    "box": bx.Space(BOX, integer=[1]),
    "named": bx.Space(NAMED, constraints=[bx.Linear({"rate": 1, "servers": 2}, high=20)]),
    "simplex": bx.Space([(0, 1)] * 3, constraints=[bx.Linear({0: 1, 1: 1, 2: 1}, 1, 1)]),
    "rule": bx.Space([(0, 1)] * 2, integer=True, feasible=any),
    "steps": bx.Space([bx.Real(0, 1, step=0.25), bx.Integer(1, 1000, log=True)]),
}

_RNG = np.random.default_rng(0)
_NODES = torch.cartesian_prod(*[torch.arange(7.0, dtype=torch.float64)] * 2)[_RNG.permutation(49)]
BOUNDS, PROBES = torch.tensor(BOX, dtype=torch.float64).T, _NODES[14:18]
X = _NODES[:16].repeat_interleave(3, 0)
Y = torch.tensor([[bowl(x, _RNG)] for x in X.numpy()])
YVAR, STREAMS = (0.5 + X[:, :1] / 12) ** 2, (torch.arange(48.0) % 3)[:, None].double()
_KINDS = {
    "stochastic": models.StochasticKrigingGP,
    "intrinsic": models.IntrinsicKrigingGP,
    "additive": partial(models.AdditiveGlobalLocalGP, num_regions=2),
    "lattice": partial(models.LatticeGMRF, space=GRID),
}
_DATA = {
    "learnt": (X, Y),
    "known": (X, Y, YVAR),
    "unreplicated": (X[::3], Y[::3]),
    "outputs": (X, torch.cat([Y, X[:, :1] - Y], -1)),
}


def _model(kind, *data, **options):
    return lambda: _KINDS[kind](*(data or (X, Y)), **copy.deepcopy(options))


MODELS = {f"{kind}-{name}": _model(kind, *_DATA[name]) for kind in _KINDS for name in _DATA} | {
    "partly-known": _model("stochastic", X, Y, YVAR.where(X[:, :1] < 3, torch.nan)),
    "streams": _model("stochastic", X, Y + STREAMS, train_stream=STREAMS),
    "batch": _model("stochastic", torch.stack([X, X]), torch.stack([Y, 2 * Y])),
    "trend": _model("stochastic", trend="quadratic", estimation="ml"),
    "rbf": _model("stochastic", covar_module=ScaleKernel(RBFKernel(ard_num_dims=2))),
    "multiscale": _model("stochastic", covar_module=models.MultiScaleKernel(2)),
    "multiscale-streams": _model(
        "stochastic", covar_module=models.MultiScaleKernel(2), train_stream=STREAMS
    ),
    "untransformed": _model("stochastic", input_transform=None, outcome_transform=None),
    "normalize": _model("stochastic", input_transform=Normalize(2, bounds=2 * BOUNDS)),
    "warp": _model("stochastic", input_transform=Warp(2, [0], bounds=BOUNDS)),
    "perturbed": _model("stochastic", input_transform=InputPerturbation(0.1 * X[:6:3])),
    "log": _model("stochastic", outcome_transform=Log()),
    "log-outputs": _model("stochastic", X, torch.cat([Y, 2 * Y], -1), outcome_transform=Log()),
    "likelihood": _model("stochastic", likelihood=GaussianLikelihood(None, GreaterThan(0.01))),
    "summary": lambda: models.StochasticKrigingGP.from_summary(
        X[::3], Y[::3], YVAR[::3], torch.full_like(Y[::3], 5)
    ),
    "chosen-order": _model("intrinsic", order="auto"),
    "two-stage": _model("additive", estimation="two-stage", partition="voronoi"),
    "published": _model("lattice", field="published", neighbourhood="diagonal"),
    "cut-lattice": _model(
        "lattice", space=bx.Space([(0, 7)] * 2, True, constraints=[bx.Linear({0: 1, 1: 1}, 0, 12)])
    ),
    "brownian": lambda: SingleTaskGP(
        X / 6, Y, covar_module=models.IntegratedBrownianKernel([0, 1])
    ),
}


def fit(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def plain(value):
    """What the public attributes of `value` hold, as lists, dicts, numbers and text."""
    match value:
        case bx.Result():
            names = (
                "x mean interval replications stop_reason model observations details rarity "
                "caveats improvement outputs feasibility gap maximize objective subject_to "
                "tolerance confidence reached error_ratio message"
            )
            steps = [[*step, step.gap, step.feasibility] for step in value.history]
            return {"history": plain(steps), **_attributes(value, names)}
        case bx.Observations():
            sites = [(value.returned(x), value.streams(x)) for x in value.X]
            names = "X count mean variance failures outputs replications"
            return {"sites": plain(sites), **_attributes(value, names)}
        case bx.Space():
            names = "lower upper integer names dim"
            return {"repr": repr(value), "sample": plain(value.sample(4, 1))} | _attributes(
                value, names
            )
        case torch.nn.Module():
            return _predictions(value)
        case bx.SimulationError():
            return [str(value), plain(value.result)]
        case bx.Estimate():
            return _attributes(value, "mean standard_error")
        case problems.Problem():
            x = value.space.decode(value.space.sample(1, 0)[0])
            return plain([value.space, value.simulate(x, np.random.default_rng(0))])
        case Mapping():
            return {name: plain(own) for name, own in value.items()}
        case list() | tuple():
            if hasattr(value, "generators"):
                value = [*value, value.streams, [rng.random() for rng in value.generators()]]
            return [plain(own) for own in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _attributes(value, names):
    return {name: plain(getattr(value, name)) for name in names.split() if hasattr(value, name)}


def _predictions(model):
    model.eval()
    is_named = model.train_inputs[0].shape[-1] > 2
    points = torch.tensor([[2.0, 4, 0], [9, 6, 1]]).double() if is_named else PROBES
    found = _attributes(model, "train_inputs train_targets num_outputs")
    for noise in (False, True):
        posterior = model.posterior(points, observation_noise=noise)
        found[f"noise={noise}"] = plain([posterior.mean, posterior.variance])
    return found


def answer(optimizer, simulate, requests):
    for request in requests:
        optimizer.tell(request.x, [simulate(request.x, rng) for rng in request.generators()])


def finish(optimizer, simulate):
    while not optimizer.done:
        answer(optimizer, simulate, optimizer.pending or optimizer.ask())
    return optimizer.result()


def _objects(results, fitted):
    """All that a user may pickle, apart from an `Optimizer`. A criterion cannot be pickled."""
    model = fitted["stochastic-learnt"]
    found = {f"space-{name}": space for name, space in SPACES.items()}
    found |= {f"result-{name}": result for name, result in results.items()}
    found |= {f"model-{name}": own for name, own in fitted.items()}
    for kind in _KINDS:
        own = fitted[f"{kind}-learnt"]
        found[f"conditioned-{kind}"] = own.condition_on_observations(PROBES[:1], Y[:1])
    found["fantasy"] = model.fantasize(PROBES[:1], SobolQMCNormalSampler(torch.Size([2]), seed=0))
    found["float32"] = fit(models.StochasticKrigingGP(X.float(), Y.float()))
    found["leave-one-out"] = model.leave_one_out()
    found["observations"] = results["auto-limits"].observations.of("wait")
    found["plain-observations"] = bx.Observations(2)
    found["plain-observations"].add([1, 2], [3.0, 4.0], failures=1, streams=[0, 1])
    found["estimate"] = bx.Estimate(1.5, 0.25)
    found["request"] = bx.Optimizer(NAMED, 100, maximize=False).ask()[0]
    try:
        bx.minimize(patchy, BOX, 100, "random", seed=1)
    except bx.SimulationError as error:
        found["error"] = error
    for name in ("branin", "camel_back", "inventory", "peaks", "relative_error_curve", "vessel"):
        found[f"problem-{name}"] = getattr(problems, name)()
    return found


def _optimizer(simulate, make, path):
    """Its pickle and its journal with a batch partly told, and again when it is done."""
    optimizer = make(journal=path)
    twin = make()
    for own in (optimizer, twin):
        for _ in range(3):
            answer(own, simulate, own.ask())
        request = own.ask()[0]
        if request.replications > 1:
            own.tell(request.x, [simulate(request.x, request.generators()[0])])
    found = {}
    for state in ("pending", "done"):
        found[state] = {
            "pickle": pickle.dumps(twin),
            "journal": path.read_text(),
            "requests": plain(twin.pending),
            "result": plain(twin.result()),
        }
        finish(optimizer, simulate), finish(twin, simulate)
    return found


def _state_dict(model):
    torch.save(model.state_dict(), file := io.BytesIO())
    return file.getvalue()


def sample(folder):
    torch.manual_seed(0)
    results = {name: run(f, journal=folder / name) for name, (f, run) in RUNS.items()}
    fitted = {name: fit(make()) for name, make in MODELS.items()}
    objects = _objects(results, fitted)
    return {
        "said": {name: plain(value) for name, value in objects.items()},
        "pickles": {name: pickle.dumps(value) for name, value in objects.items()},
        "state dicts": {name: _state_dict(model) for name, model in fitted.items()},
        "journals": {name: (folder / name).read_text() for name in RUNS},
        "optimizers": {
            name: _optimizer(*recipe, folder / f"optimizer-{name}")
            for name, recipe in OPTIMIZERS.items()
        },
    }


if __name__ == "__main__":
    warnings.simplefilter("default")
    with tempfile.TemporaryDirectory() as folder:
        Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(sample(Path(folder)))))
