"""Every criterion in BoTorch's optimisers, on every model and on `SingleTaskGP`."""

from functools import cache

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.optim import (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_discrete_local_search,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)
from conformance import BOUNDS, CRITERIA, MODELS, NODES, PROBES, SITES, draw, fitted, takes
from helpers import close, fit, tensor

NAMES = [*MODELS, "SingleTaskGP"]
SEARCH = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 3}}
AXES = [NODES[:, i].unique() for i in range(2)]
# The first input plus the second is at most 15, which cuts off the top of the hill.
CUT = [(torch.tensor([0, 1]), tensor([-1.0, -1.0]), -15.0)]


def has_log_twin(kind):
    return any(other.__name__ == f"Log{kind.__name__}" for other in CRITERIA)


# A plain criterion is the exponential of its twin, so one of each pair goes through the searches.
SEARCHED = [kind for kind in CRITERIA if not has_log_twin(kind)]
pytestmark = [
    # So few iterations are allowed that BoTorch often says that they did not converge.
    pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning"),
    pytest.mark.filterwarnings("ignore:Optimization failed"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
]


@cache
def model_of(name):
    return (
        fitted(name) if name in MODELS else fit(SingleTaskGP(*draw(), input_transform=Normalize(2)))
    )


@pytest.fixture
def criterion(kind, name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield kind(model_of(name))


def each(kinds, supported=True, quick=1):
    """Every criterion on every model. `make test` runs one cell in `quick`, on the diagonals."""
    cells = []
    for i, kind in enumerate(kinds):
        names = [name for name in NAMES if takes(kind, name) == supported]
        for j, name in enumerate(names):
            marks = [pytest.mark.slow] if (i - j) % min(quick, len(names)) else []
            cells.append(pytest.param(kind, name, id=f"{kind.__name__}-{name}", marks=marks))
    return pytest.mark.parametrize(("kind", "name"), cells)


def check(criterion, X, value, rivals):
    """`X` is in bounds, has the reported value, and beats most batches drawn from `rivals`."""
    assert ((BOUNDS[0] <= X) & (BOUNDS[1] >= X)).all()
    assert criterion.X_pending is None
    with torch.no_grad():
        if value.ndim:  # a greedy search reports each point's value given the earlier ones
            value = value.logsumexp(0) if criterion._log else value.sum()
        close(criterion(X[None])[0], value, 1e-6, rtol=1e-6)
        assert value >= criterion(rivals[torch.randint(len(rivals), (32, len(X)))]).quantile(0.75)


@each(CRITERIA)
def test_discrete(criterion):
    X, value = optimize_acqf_discrete(criterion, 2, NODES, inequality_constraints=CUT)
    allowed = NODES[NODES.sum(-1) <= 15]
    check(criterion, X, value, allowed)
    assert (X.sum(-1) <= 15).all()
    close(value[0], criterion(allowed[:, None]).max().detach(), 1e-9, rtol=1e-9)


@each(SEARCHED, quick=5)
@pytest.mark.parametrize("sequential", [False, True], ids=["joint", "sequential"])
def test_batch_with_a_fixed_feature(criterion, sequential):
    X, value = optimize_acqf(
        criterion, BOUNDS, 2, fixed_features={1: 0.0}, sequential=sequential, **SEARCH
    )
    check(criterion, X, value, NODES[NODES[:, 1] == 0])
    assert (X[:, 1] == 0).all()


@each(SEARCHED, quick=5)
def test_inequality_constraint(criterion):
    allowed = NODES[NODES.sum(-1) <= 15]
    options = {**SEARCH["options"], "n_burnin": 20, "n_thinning": 2}
    X, value = optimize_acqf(
        criterion, BOUNDS, 1, inequality_constraints=CUT, **{**SEARCH, "options": options}
    )
    check(criterion, X, value, allowed)
    assert X.sum() <= 15 + 1e-6


@each(SEARCHED, quick=5)
def test_local_search(criterion):
    X, value = optimize_acqf_discrete_local_search(criterion, AXES, 2, 2, raw_samples=32)
    check(criterion, X, value, NODES)
    assert (X.round() == X).all()


@each(SEARCHED, quick=5)
def test_mixed(criterion):
    levels = [{1: -2.0}, {1: 1.0}]
    X, value = optimize_acqf_mixed(criterion, BOUNDS, 2, fixed_features_list=levels, **SEARCH)
    check(criterion, X, value, NODES[torch.isin(NODES[:, 1], tensor([-2, 1]))])
    assert set(X[:, 1].tolist()) <= {-2, 1}


@each(SEARCHED, quick=5)
def test_mixed_alternating(criterion):
    options = {f"maxiter_{stage}": 1 for stage in ("init", "alternating", "continuous", "discrete")}
    X, value = optimize_acqf_mixed_alternating(
        criterion, BOUNDS, {1: AXES[1].tolist()}, None, options, 2, raw_samples=32, num_restarts=2
    )
    check(criterion, X, value, NODES)
    assert (X[:, 1] == X[:, 1].round()).all()


@each(SEARCHED)
def test_a_negative_weight_minimises_alone_and_in_a_model_list(kind, name):
    model, batches = model_of(name), PROBES.reshape(4, 2, 2)
    expected = kind(model, maximize=False)(batches).detach()
    minus, second = (ScalarizedPosteriorTransform(tensor(w)) for w in ([-1], [0, -1]))
    close(kind(model, posterior_transform=minus)(batches), expected)
    both = ModelListGP(model, model)
    ours = kind(model, X_baseline=SITES, maximize=False)(batches).detach()
    listed = kind(both, X_baseline=SITES, posterior_transform=second)(batches)
    # Where a variance is 0, the logarithm of no improvement is any hugely negative number.
    close(listed.clamp_min(-1e6), ours.clamp_min(-1e6), 1e-4, 1e-4)


@each(SEARCHED)
def test_a_posterior_that_is_not_gaussian_is_refused(kind, name):
    model = MODELS.get(name, SingleTaskGP)(*draw(), outcome_transform=Log())
    with pytest.raises(UnsupportedError, match="Transform `train_Y` yourself"):
        kind(model)


@each(CRITERIA, supported=False)
def test_a_criterion_for_one_model_refuses_the_others(kind, name):
    with pytest.raises(UnsupportedError, match="Use that model, or `PluginExpectedImprovement`"):
        kind(model_of(name))
