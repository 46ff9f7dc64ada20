"""Every way in which BoTorch and GPyTorch fit a model."""

import warnings
from functools import partial

import pytest
import torch
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
from botorch.optim.utils import get_parameters
from conformance import (
    MODELS,
    PROBES,
    SITES,
    draw,
    each_model,
    fitted,
    mll_of,
    same_posterior,
    seeded_torch,  # noqa: F401
)
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import LinearMean
from gpytorch.mlls import LeaveOneOutPseudoLikelihood, SumMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from helpers import close, fit, noisy_rows, uniform
from scipy.optimize import rosen, rosen_der

from botorch_ext.models import (
    IntrinsicKrigingGP,
    MultiScaleKernel,
    StochasticKrigingGP,
    additive_fit,
    fitting,
)


def loss_of(model):
    with torch.no_grad():
        return float(model.compute_custom_loss(mll_of(model)))


def by_adam(mll, steps=40, X=None):
    model = mll.train().model
    optimiser = torch.optim.Adam(model.parameters(), lr=0.2)
    for _ in range(steps):
        optimiser.zero_grad()
        output = model(*model.train_inputs) if X is None else model(X)
        (-mll(output, model.train_targets)).sum().backward()
        optimiser.step()


ROUTINES = {
    "scipy": fit_gpytorch_mll_scipy,
    "torch": partial(
        fit_gpytorch_mll_torch, step_limit=40, optimizer=partial(torch.optim.Adam, lr=0.2)
    ),
    "loop": by_adam,
}


@each_model
@pytest.mark.parametrize("routine", ROUTINES)
def test_other_routines_reach_the_same_fit_and_noise_curve(name, routine):
    model, usual = MODELS[name](*draw()), fitted(name)
    ROUTINES[routine](mll_of(model))
    assert loss_of(model) < loss_of(usual) + 0.02
    noise = usual.noise_variance(SITES)
    assert noise.max() > 2 * noise.min()
    close(model.noise_variance(SITES), noise, rtol=0.1)


@each_model
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_training_loop_sees_the_models_own_loss(name, dtype):
    model, X = fitted(name).to(dtype).train(), draw()[0].to(dtype)
    mll = mll_of(model)
    for points in (model.train_inputs[0], X):
        close(-mll(model(points), model.train_targets), model.compute_custom_loss(mll), 1e-5)
    with pytest.raises(ValueError, match=r"Pass `model\.train_targets`"):
        mll(model(X), model.train_targets + 1)
    with pytest.raises(UnsupportedError, match=r"model\(\*model\.train_inputs\)"):
        mll(model(X[:5]), model.train_targets[:5])


def test_a_training_loop_on_a_list_with_shared_streams():
    stream = torch.arange(3).repeat(30)[:, None]
    both = ModelListGP(*(StochasticKrigingGP(*draw(), train_stream=s) for s in (None, stream)))
    by_adam(SumMarginalLogLikelihood(both.likelihood, both))
    assert loss_of(both.models[0]) < loss_of(fitted("stochastic")) + 0.02
    usual = fit(StochasticKrigingGP(*draw(), train_stream=stream))
    assert loss_of(both.models[1]) < loss_of(usual) + 0.05


@each_model
def test_the_leave_one_out_pseudo_likelihood(name):
    def score(model):
        held, scale = model.leave_one_out(whole_sites=True), model.outcome_transform.stdvs
        sd = (held.variance + held.noise).sqrt() / scale
        density = torch.distributions.Normal(held.mean / scale, sd).log_prob(held.observed / scale)
        priors = sum(prior.log_prob(get(m)).sum() for _, m, prior, get, _ in model.named_priors())
        return (density.sum() + priors).detach() / len(sd)

    model = fitted(name, known=True)
    mll, before = LeaveOneOutPseudoLikelihood(model.likelihood, model), score(model)
    close(-model.compute_custom_loss(mll), before, 1e-4)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 10}})
    assert score(model) > before + 1e-3


def test_a_closure_and_botorchs_optimiser_settings_are_used():
    model, calls = StochasticKrigingGP(*draw()), []
    own = get_loss_closure_with_grads(mll_of(model), get_parameters(model, requires_grad=True))

    def closure(mark):
        calls.append(mark)
        return own()

    fit(model, closure=closure, closure_kwargs={"mark": 7})
    assert set(calls) == {7}
    same_posterior(model, fitted("stochastic"), 0.1, 0.01)
    fit(model, optimizer_kwargs={"bounds": {"model.covar_module.raw_outputscale": (None, -1.0)}})
    close(model.covar_module.raw_outputscale, -1.0)
    with pytest.raises(ValueError, match=r"optimizer_kwargs key.*'timeout_sec'"):
        fit(model, optimizer_kwargs={"maxiter": 3})


def test_two_stages_need_the_models_own_search():
    model = MODELS["additive"](*draw(), estimation="two-stage")
    with pytest.warns(OptimizationWarning, match="fits all parameters together"):
        by_adam(mll_of(model), 1)


@each_model
def test_retry_settings(name):
    same_posterior(fit(MODELS[name](*draw()), max_attempts=3), fitted(name))
    best = fit(MODELS[name](*draw()), max_attempts=2, pick_best_of_all_attempts=True)
    assert loss_of(best) <= loss_of(fitted(name)) + 1e-9


def test_more_attempts_leave_a_poor_start():
    X = uniform(30, 1)

    def build():
        model = StochasticKrigingGP(X, torch.sin(20 * X), 1e-2 + 0 * X)
        model.covar_module.lengthscale = 1e3
        return model

    settings = {
        "optimizer": fit_gpytorch_mll_scipy,
        "optimizer_kwargs": {"options": {"maxiter": 1}},
    }
    once, often = fit(build(), **settings), fit(build(), pick_best_of_all_attempts=True, **settings)
    assert loss_of(often) < loss_of(once) - 1


@pytest.mark.parametrize("how", ["error", "warning"])
def test_a_failed_attempt_is_tried_again_from_elsewhere(how):
    starts = []

    def second_time_lucky(mll):
        starts.append(mll.model.covar_module.lengthscale.tolist())
        if len(starts) == 1 and how == "error":
            raise KeyError("unlucky")
        if len(starts) == 1:
            warnings.warn("unlucky", OptimizationWarning, stacklevel=1)
        return fit_gpytorch_mll_scipy(mll)

    settings = {
        "optimizer": second_time_lucky,
        "caught_exception_types": (KeyError,),
        "warning_handler": lambda warning: "unlucky" not in str(warning.message),
    }
    model = fit(StochasticKrigingGP(*draw()), max_attempts=4, **settings)
    assert len(starts) == 2
    assert starts[0] != starts[1]
    same_posterior(model, fitted("stochastic"), 0.1, 0.01)
    starts.clear()
    with pytest.warns(OptimizationWarning, match="keeps its earlier parameters.*unlucky"):
        fit(model, max_attempts=1, **settings)


@pytest.fixture
def searches(monkeypatch):
    """The options of each call of L-BFGS-B, and "newton" for each of Newton's method."""
    calls, lbfgsb, newton = [], fitting.minimize, fitting.descend
    monkeypatch.setattr(
        fitting, "minimize", lambda *a, **k: calls.append(k["options"]) or lbfgsb(*a, **k)
    )
    monkeypatch.setattr(fitting, "descend", lambda *a: calls.append("newton") or newton(*a))
    return calls


@pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in MODELS),
        ("intrinsic", {"order": "auto"}),
        ("additive", {"estimation": "two-stage"}),
        ("additive", {"num_regions": 5}),
        (
            "stochastic",
            {"covar_module": MultiScaleKernel(2), "train_stream": torch.arange(90)[:, None] % 3},
        ),
    ],
)
def test_options_reach_every_search_of_a_fit(name, options, searches, monkeypatch):
    monkeypatch.setattr(additive_fit, "_JOINT_SITES", 12)  # so that five regions are fitted alone
    monkeypatch.setattr(additive_fit, "_FEWEST_JOINT_REGIONS", 2)
    fit(MODELS[name](*draw(), **options), optimizer_kwargs={"options": {"maxiter": 2}})
    assert len(searches) >= 2 + options.get("num_regions", 0)  # the first is the noise curve's
    assert all(call != "newton" and call["maxiter"] == 2 for call in searches)


def test_the_noise_curve_keeps_to_the_timeout():
    hurried, brief = (
        fit(StochasticKrigingGP(*draw()), optimizer_kwargs=settings).noise_curve.weights
        for settings in ({"timeout_sec": 0}, {"options": {"maxiter": 1}})
    )
    close(hurried, brief)
    assert not torch.allclose(hurried, fitted("stochastic").noise_curve.weights)


class Misleading(RBFKernel):
    """Its gradient is `factor` times the true one."""

    def __init__(self, factor):
        super().__init__(lengthscale_prior=LogNormalPrior(0.0, 1.0))
        self.factor = factor

    def forward(self, x1, x2, **params):
        K = super().forward(x1, x2, **params)
        if K.requires_grad:
            K.register_hook(lambda gradient: self.factor * gradient)
        return K


@pytest.mark.parametrize(
    ("factor", "message"), [(-1.0, "did not converge.*ABNORMAL"), (torch.nan, "failed.*gradient")]
)
def test_a_search_that_fails_is_reported(factor, message):
    model = StochasticKrigingGP(*noisy_rows(), covar_module=Misleading(factor))
    with pytest.warns(OptimizationWarning, match=message):
        fit(model)
    assert model.posterior(uniform(3, 2)).mean.isfinite().all()


def test_running_out_of_the_default_iterations_is_reported():
    x = torch.full((100,), -1.0, dtype=torch.float64)
    with pytest.warns(OptimizationWarning, match="did not converge.*ITERATIONS"):
        fitting.search([x], lambda x, _: (rosen(x), rosen_der(x)))


@pytest.mark.parametrize("stalls", [1, 3])
def test_a_stalled_attempt_is_tried_again_and_reported_only_if_it_is_kept(stalls, recwarn):
    calls = []

    def optimizer(mll):
        calls.append(mll)
        if len(calls) > stalls:
            return fit_gpytorch_mll_scipy(mll)
        warnings.warn("stalled", OptimizationWarning, stacklevel=1)
        return fit_gpytorch_mll_scipy(mll, options={"maxiter": 1})

    fit(StochasticKrigingGP(*draw()), optimizer=optimizer, max_attempts=3)
    assert len(calls) == min(stalls + 1, 3)
    assert [str(w.message) for w in recwarn] == ["stalled"] * (stalls == 3)


def test_parameters_that_end_as_nan_are_put_back():
    model = fitted("stochastic")
    with pytest.warns(OptimizationWarning, match="earlier parameters.*NaN"):
        fit(model, optimizer=lambda mll: mll.model.likelihood.raw_noise.data.fill_(torch.nan))
    same_posterior(model, fitted("stochastic"))


def test_an_order_that_cannot_be_fitted_is_reported():
    class Brittle(IntrinsicKrigingGP):
        def _loss(self, sample):
            return super()._loss(sample) * (torch.nan if self.order[0] == 2 else 1)

    with pytest.warns(OptimizationWarning, match="order 2 failed"):
        assert fit(Brittle(*draw(), order="auto")).order == (1, 1)


@pytest.mark.parametrize("settings", [{"max_attempts": 0}, {"max_atempts": 2}])
def test_bad_retry_settings(settings):
    with pytest.raises(ValueError, match="max_attempts"):
        fit(fitted("stochastic"), **settings)


@each_model
def test_a_likelihood_constrains_the_noise_level(name):
    given = GaussianLikelihood(noise_constraint=Interval(0.5, 0.6))
    model = fit(MODELS[name](*draw(), likelihood=given))
    assert 0.5 <= model.likelihood.noise == given.noise < 0.51
    assert (model.noise_variance(PROBES) > 5 * fitted(name).noise_variance(PROBES)).all()


@each_model
def test_modules_that_cannot_be_honoured_say_what_to_pass(name):
    X, Y = draw()
    with pytest.raises(UnsupportedError, match="pass `trend`"):
        MODELS[name](X, Y, mean_module=LinearMean(2))
    with pytest.raises(UnsupportedError, match="as `train_Yvar`"):
        MODELS[name](X, Y, likelihood=FixedNoiseGaussianLikelihood(Y[:, 0]))
    with pytest.raises(ValueError, match="leave out it or `likelihood`"):
        MODELS[name](X, Y, 0 * Y + 90, likelihood=GaussianLikelihood())
