import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import Log10
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from helpers import close, fit, moments, tensor, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from botorch_ext import Space
from botorch_ext.acquisition import CompleteExpectedImprovement, LogCompleteExpectedImprovement
from botorch_ext.linalg.lattice.node_moments import NodeMoments
from botorch_ext.linalg.lattice.nodes import Lattice
from botorch_ext.linalg.lattice.sparse import SparseSolver
from botorch_ext.models.lattice import LatticeGMRF


def box(*bounds, feasible=None):
    return Lattice.of(Space(list(bounds), integer=True, feasible=feasible).domain)


def factored(lattice):
    """The same full box, sent to the sparse solver."""
    return Lattice(lattice.lower, lattice.upper, np.arange(lattice.size))


BOXES = {
    "line": box((-20, 19)),
    "long": box((0, 299), (0, 1)),
    "plane": box((-3, 8), (-12, -4)),
    "flat axis": box((0, 6), (5, 5), (-2, 5)),
    "3-D": box((0, 4), (0, 5), (1, 3)),
    "4-D": box((0, 3), (0, 4), (-1, 1), (0, 1)),
}
LATTICES = {
    **BOXES,
    **{f"{name}, factored": factored(lattice) for name, lattice in BOXES.items()},
    "triangle": box((1, 19), (2, 20), feasible=lambda x: x[0] < x[1]),
    "broken line": box((-40, 40), feasible=lambda x: x[0] % 9 != 0),
    "islands": box((0, 14), (-7, 7), feasible=lambda x: x[0] != 4 and abs(x[1]) > 1),
    "no edges": box((0, 9), (0, 9), feasible=lambda x: x.sum() % 2 == 0),
    "4-D simplex": box(*[(0, 5)] * 4, feasible=lambda x: x.sum() <= 6),
}
TRIANGLE = Space([(1, 19), (2, 20)], integer=True, feasible=lambda x: x[0] < x[1])
BOUNDS = tensor([[1, 2], [19, 20]])


def dense_precision(nodes, theta, neighbourhood):
    """Equation (3), entry by entry."""
    steps = (nodes[:, None] - nodes).abs()
    joined = (steps.sum(-1) if neighbourhood == "axial" else steps.amax(-1)) == 1
    return theta[0] * (torch.eye(len(nodes)) - joined * (theta[1:] ** steps).prod(-1))


def dense_smooth(model, neighbourhood):
    """The smooth field's covariance, by a numerical power of a matrix built step by step."""
    lattice, theta, field = model.lattice, model.theta, model.field
    points = Lattice(lattice.lower, lattice.upper, None).points()
    n, d = points.shape
    number, Q = {tuple(x): i for i, x in enumerate(points)}, np.eye(n)
    for step in itertools.product((-1, 0, 1), repeat=d):
        if np.abs(step).sum() == 1 or (neighbourhood == "diagonal" and any(step)):
            # A step out of the box stays at its edge.
            ends = [number[tuple(x)] for x in (points + step).clip(lattice.lower, lattice.upper)]
            Q[range(n), ends] -= np.prod(theta[1:].numpy() ** np.abs(step))
    values, vectors = torch.linalg.eigh(tensor(Q))
    power = field.raw_smoothness.exp().item() + len(lattice.shape) / 2
    # The lowest eigenvalue's vector is constant, and the unknown mean stands in for it.
    varying = (vectors[:, 1:] * values[1:] ** -power) @ vectors[:, 1:].T / theta[0]
    variance = varying.diagonal().mean()
    nugget = variance * (1e-6 + field.raw_roughness.exp().item())
    nodes = [number[tuple(x)] for x in lattice.points()]
    return (varying + variance + nugget * torch.eye(n))[nodes][:, nodes]


def dense_posterior(Q, sites, y, noise):
    """Equation (6) at the best constant, with its uncertainty; and section 3.2's loss."""
    marginal = Q.inverse()[sites][:, sites] + noise.diag()
    information = marginal.inverse().sum()
    beta = (marginal.inverse() @ y).sum() / information
    intrinsic = Q.new_zeros(len(Q)).index_add(0, sites, 1 / noise)
    covariance = (Q + intrinsic.diag()).inverse()
    mean = beta + covariance[:, sites] @ ((y - beta) / noise)
    unexplained = 1 - covariance @ intrinsic
    loss = -stats.multivariate_normal(beta.expand(len(y)).numpy(), marginal.numpy()).logpdf(
        y.numpy()
    )
    return mean, covariance + torch.outer(unexplained, unexplained) / information, loss


def dense_cei(mean, covariance):
    best = mean.argmin()
    sd = (
        (covariance[best, best] + covariance.diagonal() - 2 * covariance[best]).clamp(1e-300).sqrt()
    )
    z = ((mean[best] - mean) / sd).numpy()
    return sd.numpy() * (z * stats.norm.cdf(z) + stats.norm.pdf(z))


def random_model(lattice, neighbourhood="axial", field="published", seed=0):
    """A model at arbitrary parameters, and its dense counterpart."""
    rng = np.random.default_rng(seed)
    sites = torch.as_tensor(rng.choice(lattice.size, min(12, lattice.size), replace=False))
    y, noise = tensor(rng.normal(2, 1, len(sites))), tensor(rng.uniform(0.1, 0.5, len(sites)))
    X = tensor(lattice.points(sites))
    data = X, y[:, None], noise[:, None]
    model = LatticeGMRF(*data, lattice, neighbourhood, None, None, field=field)
    for parameter in model.field.parameters():
        parameter.data += tensor(rng.normal(0, 0.7, parameter.shape))
    if field == "smooth":
        return model, dense_smooth(model, neighbourhood).inverse(), (sites, y, noise)
    return model, dense_precision(model.nodes, model.theta, neighbourhood), (sites, y, noise)


def bowl(space=TRIANGLE, sites=15, dtype=torch.float64):
    rng = np.random.default_rng(0)
    X = tensor(space.sample(sites, rng)).repeat_interleave(3, 0)
    Y = (X - tensor([6, 13])).square().sum(-1, keepdim=True) + tensor(rng.normal(0, 3, (len(X), 1)))
    return X.to(dtype), Y.to(dtype)


@pytest.fixture(scope="module", params=["box", "masked"])
def fitted(request):
    return fit(LatticeGMRF(*bowl(), space=TRIANGLE if request.param == "masked" else BOUNDS))


@pytest.mark.parametrize("neighbourhood", ["axial", "diagonal"])
@pytest.mark.parametrize(
    ("name", "field"),
    [(name, "published") for name in LATTICES]
    + [(name, "smooth") for name in (*BOXES, "triangle", "broken line", "islands")],
)
def test_everything_equals_a_dense_inverse(name, field, neighbourhood):
    model, Q, data = random_model(LATTICES[name], neighbourhood, field)
    mean, covariance, loss = dense_posterior(Q, *data)
    if field == "smooth":
        # The restricted likelihood is the density of orthonormal contrasts.
        sites, y, noise = data
        contrasts = tensor(linalg.null_space(np.ones((1, len(y)))))
        marginal = contrasts.T @ (Q.inverse()[sites][:, sites] + noise.diag()) @ contrasts
        loss = -stats.multivariate_normal(cov=marginal.numpy()).logpdf((y @ contrasts).numpy())
    nodes = model.nodes
    close(model._loss(model.sample()), loss, 1e-8)
    # A gradient sends the points through Kriging, and without one they are looked up.
    for X in (nodes[:40].clone().requires_grad_(), nodes):
        posterior = model.posterior(X[:, None])
        close(posterior.mean.flatten(), mean[: len(X)], 1e-8)
        close(posterior.variance.flatten(), covariance.diagonal()[: len(X)], 1e-8)
    close(model.posterior(nodes).variance[:, 0], covariance.diagonal(), 1e-8)
    close(moments(model, nodes)[1], covariance, 1e-8)
    found = CompleteExpectedImprovement(model, maximize=False)(nodes[:, None])
    close(found, dense_cei(mean, covariance), 1e-8)


@given(
    st.lists(st.integers(1, 7), min_size=1, max_size=3),
    st.floats(0.1, 1),
    st.sampled_from(["axial", "diagonal"]),
    st.integers(0, 99),
)
@settings(max_examples=40)
def test_sparse_solver_inverts_any_subset(shape, share, neighbourhood, seed):
    n, d = math.prod(shape), len(shape)
    cells = np.sort(np.random.default_rng(seed).choice(n, math.ceil(share * n), replace=False))
    lattice = Lattice(np.zeros(d), np.array(shape) - 1.0, cells)
    theta = tensor([2.0, *[0.3 / d] * len(lattice.axes)])
    nodes, solver = torch.arange(lattice.size), SparseSolver(lattice, neighbourhood, theta)
    inverse = dense_precision(tensor(lattice.steps(nodes.numpy())), theta, neighbourhood).inverse()
    close(solver.solve(torch.eye(lattice.size).double()), inverse)
    close(solver.variances(), inverse.diagonal())
    close(solver.covariance(nodes, nodes), inverse)


@pytest.mark.parametrize("name", ["plane", "islands"])
def test_five_thousand_updates_do_not_drift(name):
    model, Q, (sites, y, noise) = random_model(LATTICES[name])
    rng, live = np.random.default_rng(1), model.solved().moments
    rebuilt, rebuild = [], live._rebuild
    live._rebuild = lambda *data: (rebuilt.append(1), rebuild(*data))
    for _ in range(5000):
        node, value, variance = int(rng.integers(len(Q))), rng.normal(), 10 ** rng.uniform(-3, 1)
        if (at := sites == node).any():
            pooled = 1 / (1 / noise + 1 / variance)
            y = torch.where(at, pooled * (y / noise + value / variance), y)
            noise = torch.where(at, pooled, noise)
        else:
            sites = torch.cat([sites, torch.tensor([node])])
            y, noise = torch.cat([y, tensor([value])]), torch.cat([noise, tensor([variance])])
        live.follow(sites, y, noise)
        live.covariance(3)
    assert 1 <= len(rebuilt) <= 5
    assert live._updates > 900
    mean, covariance, _ = dense_posterior(Q, sites, y, noise)
    close(live.mean, mean, 1e-8)
    close(live.variance, covariance.diagonal(), 1e-8)
    close(live.covariance(3), covariance[3], 1e-8)


@given(
    st.lists(st.integers(2, 6), min_size=1, max_size=3),
    st.floats(0.2, 1),
    st.sampled_from(["axial", "diagonal"]),
    st.integers(0, 99),
)
@settings(max_examples=25)
def test_the_smooth_field_of_any_subset_is_that_of_its_box(shape, share, neighbourhood, seed):
    n, d = math.prod(shape), len(shape)
    cells = np.random.default_rng(seed).choice(n, max(2, math.ceil(share * n)), replace=False)
    lattice = Lattice(np.zeros(d), np.array(shape) - 1.0, np.sort(cells))
    model = random_model(lattice, neighbourhood, "smooth", seed)[0].requires_grad_(False)
    solver, nodes = model.prior(), torch.arange(lattice.size)
    expected, root = dense_smooth(model, neighbourhood), solver.colour(torch.eye(n).double())
    close(solver.solve(torch.eye(lattice.size).double()), expected)
    close(solver.variances(), expected.diagonal())
    close(solver.covariance(nodes, nodes), expected)
    close(root.T @ root, expected)


def test_the_default_field_does_not_pin_a_corner_to_the_mean():
    space = Space([(0, 39)] * 2, integer=True)
    X = tensor(space.sample(30, 0))
    Y, corner = X.sum(-1, keepdim=True), tensor([[0, 0]])
    free, pinned = (
        fit(LatticeGMRF(X, Y, 0.1 + 0 * Y, space, field=field)).posterior(corner)
        for field in (None, "published")
    )
    assert free.mean < Y.min() < pinned.mean
    assert free.mean.abs() < 3 * free.variance.sqrt()


def test_a_sliver_of_a_large_box_gets_the_sparse_solver():
    band = Lattice(np.zeros(2), np.full(2, 399.0), 401 * np.arange(400))
    X, Y = tensor([[3, 3], [9, 9]]), tensor([[0], [1]])
    assert isinstance(LatticeGMRF(X, Y, space=band).prior(), SparseSolver)
    assert not isinstance(LatticeGMRF(X, Y, space=band, field="smooth").prior(), SparseSolver)


@pytest.mark.parametrize(("saved", "built"), [("published", None), ("smooth", "published")])
def test_a_state_dict_brings_its_field(saved, built):
    source = fit(LatticeGMRF(*bowl(), space=TRIANGLE, field=saved))
    model = fit(LatticeGMRF(*bowl(), space=TRIANGLE, field=built))
    model.posterior(model.nodes)
    ModelListGP(model).load_state_dict(ModelListGP(source).state_dict())
    close(moments(model, model.nodes)[0], moments(source, model.nodes)[0])
    close(moments(model, model.nodes)[1], moments(source, model.nodes)[1])


def test_inside_a_list_the_best_feasible_node_is_the_one_to_beat():
    X = tensor([[0], [2], [4], [8], [10], [12]]).repeat(2, 1)
    noise = 0.1 * uniform(12, 1)
    cost, wait = (fit(LatticeGMRF(X, Y + noise)) for Y in ((X - 6) ** 2, X))
    both, nodes = ModelListGP(cost, wait), cost.nodes
    for options, best in [({"objective_index": 0}, 6), ({"constraints": {1: (None, 3.5)}}, 3)]:
        criterion = CompleteExpectedImprovement(both, maximize=False, **options)
        alone = CompleteExpectedImprovement(cost, maximize=False, X_baseline=nodes[best, None])
        close(criterion(nodes[:3, None]), alone(nodes[:3, None]).detach(), 0, 1e-4)


def test_updates_stay_accurate_at_the_least_roughness_with_exact_neighbours():
    model = random_model(box((0, 29), (0, 29)), field="smooth")[0].requires_grad_(False)
    model.field.raw_roughness.fill_(-50)
    model.field.raw_smoothness.fill_(2)
    nodes = model.nodes
    loss = (nodes - tensor([11, 17])).square().sum(-1) / 100
    sites = torch.cat([torch.arange(0, 900, 97), loss.argsort()[:150]])
    sites = tensor(list(dict.fromkeys(sites.tolist()))).long()
    data = sites, loss[sites], 0 * loss[sites]
    live = NodeMoments(model.prior(), *(column[:10] for column in data))
    for m in range(11, len(sites) + 1):
        live.follow(*(column[:m] for column in data))
    afresh = NodeMoments(model.prior(), *data)
    unseen = ~torch.isin(torch.arange(900), sites)
    assert ((live.mean - afresh.mean).abs() < 1e-4 * afresh.variance.sqrt())[unseen].all()
    close(live.variance[unseen], afresh.variance[unseen], 0, 1e-5)


def test_updates_take_exact_values_and_rising_noise():
    prior = random_model(LATTICES["plane"])[0].requires_grad_(False).prior()
    live = NodeMoments(prior, torch.tensor([4, 50]), tensor([1, 2]), tensor([0, 0.5]))
    data = torch.tensor([4, 50, 51]), tensor([3, 1, 0]), tensor([2, 0, 0])
    live.follow(*data)
    assert live._updates == 3
    close(live.mean, NodeMoments(prior, *data).mean)
    close(live.variance, NodeMoments(prior, *data).variance)


def test_conditioning_updates_without_refactoring(fitted):
    nodes, X = fitted.nodes, bowl()[0]
    before = fitted.posterior(nodes).mean
    later = fitted.condition_on_observations(torch.cat([X[:1], nodes[7:8]]), tensor([[0], [5]]))
    assert later.solved().prior is fitted.solved().prior
    assert later.solved().moments._updates == 2
    afresh = copy.deepcopy(later).posterior(nodes)
    close(later.posterior(nodes).mean, afresh.mean, 1e-8)
    close(later.posterior(nodes).variance, afresh.variance, 1e-8)
    close(fitted.posterior(nodes).mean, before, 0)


@pytest.mark.parametrize("neighbourhood", ["axial", "diagonal"])
@pytest.mark.parametrize("name", ["long", "4-D", "triangle"])
@pytest.mark.parametrize("field", ["published", "smooth"])
def test_likelihood_gradient_matches_differences(name, field, neighbourhood):
    model = random_model(LATTICES[name], neighbourhood, field)[0]
    sample, parameters = model.sample(), tuple(model.field.parameters())
    assert torch.autograd.gradcheck(lambda *_: model._loss(sample), parameters, eps=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_fit_recovers_the_parameters_of_a_drawn_field(sparse):
    lattice, theta = box((0, 19), (0, 19)), tensor([4.0, 0.38, 0.1])
    X = tensor(lattice.points())
    root = torch.linalg.cholesky(dense_precision(X, theta, "axial").inverse())
    Y = 7 + root @ tensor(np.random.default_rng(0).normal(size=(400, 1)))
    space = factored(lattice) if sparse else lattice
    model = fit(LatticeGMRF(X, Y, 0 * Y, space, outcome_transform=None, field="published"))
    close(model.theta[0], theta[0], 0, 0.2)
    close(model.theta[1:], theta[1:], 0.06)


def test_between_nodes_the_field_is_interpolated(fitted):
    # The fractions 0.25 and 0.5 of the point (4.25, 9.5) are eased to 5/32 and 1/2.
    corners, weights = tensor([[4, 9], [4, 10], [5, 10]]), tensor([16, 11, 5]) / 32
    mean, covariance = moments(fitted, corners)
    found = moments(fitted, tensor([[4.25, 9.5], [4, 9]]))
    close(found[0][0], weights @ mean)
    close(found[1][0], torch.stack([weights @ covariance @ weights, weights @ covariance[0]]))
    X = (tensor([2, 11]) + 7 * uniform(3, 2, 2)).requires_grad_()
    assert torch.autograd.gradcheck(LogCompleteExpectedImprovement(fitted, maximize=False), (X,))


def test_infeasible_points_stand_for_their_nearest_node_and_score_less():
    model = fit(LatticeGMRF(*bowl(), space=TRIANGLE))
    X, nearest = tensor([[10, 9], [-5, 7], [3.2, 6.9]]), tensor([[9, 10], [1, 7], [3, 7]])
    close(model.nearest_nodes(X), nearest)
    close(moments(model, X[:2])[0], moments(model, nearest[:2])[0])
    criterion = LogCompleteExpectedImprovement(model)
    close(criterion(nearest[:2, None]) - criterion(X[:2, None]), [math.sqrt(2), 6])


def test_discrete_search_finds_the_largest_cei(fitted):
    mean, covariance = moments(fitted, fitted.nodes)
    expected = dense_cei(mean, covariance)
    flip = ScalarizedPosteriorTransform(tensor([-1.0]))
    for options in ({"maximize": False}, {"posterior_transform": flip}):
        criterion = CompleteExpectedImprovement(fitted, **options)
        x, value = optimize_acqf_discrete(criterion, 1, fitted.nodes, max_batch_size=50)
        close(x[0], fitted.nodes[expected.argmax()])
        close(value, expected.max(), 1e-8)
    X, _ = optimize_acqf_discrete(criterion, 2, fitted.nodes)
    believed = fitted.condition_on_observations(x, fitted.posterior(x).mean)
    close(X[1], fitted.nodes[dense_cei(*moments(believed, fitted.nodes)).argmax()])


def test_the_incumbent_is_sought_over_the_whole_lattice_even_of_a_fantasy():
    X, Y = tensor([[3], [5], [0], [8]]), tensor([[-1], [-1], [1], [1]])
    model = LatticeGMRF(X, Y, 0.1 + 0 * Y)
    fantasy = model.condition_on_observations(tensor([[3.9]]).requires_grad_(), tensor([[-5]]))
    found = CompleteExpectedImprovement(fantasy, maximize=False)(model.nodes[:, None])
    assert found[4] < 1e-10 < found[2]
    close(found, dense_cei(*moments(fantasy, model.nodes)), 1e-10)


def test_a_named_lie_is_taken_over_the_sites(fitted):
    X, pending = fitted.nodes[:20, None], tensor([[6, 12]])
    worst = fitted.posterior(bowl()[0]).mean.max().item()
    named, given = (
        CompleteExpectedImprovement(fitted, maximize=False, X_pending=pending, constant_liar=lie)
        for lie in ("worst", worst)
    )
    close(named(X), given(X))


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("kind", ["cei", "ei", "nei"])
def test_gradient_search_leads_to_a_good_feasible_node(fitted, kind):
    torch.manual_seed(0)
    flip = ScalarizedPosteriorTransform(tensor([-1.0]))
    criterion = {
        "cei": lambda: LogCompleteExpectedImprovement(fitted, maximize=False),
        "ei": lambda: LogExpectedImprovement(fitted, best_f=bowl()[1].min(), maximize=False),
        "nei": lambda: qLogNoisyExpectedImprovement(
            fitted, bowl()[0][::3], posterior_transform=flip
        ),
    }[kind]()
    options = {"options": {"maxiter": 15}, "retry_on_optimization_warning": False}
    x, _ = optimize_acqf(criterion, BOUNDS, 1, num_restarts=3, raw_samples=64, **options)
    node = fitted.nearest_nodes(x)
    assert (fitted.nodes == node).all(-1).any()
    assert criterion(node[None]) >= criterion(fitted.nodes[:, None]).quantile(0.9)
    if kind == "cei":
        close(x, node, 0.01)


def test_fantasies_carry_gradients(fitted):
    X = (tensor([2, 11]) + 7 * uniform(2, 5, 2)).requires_grad_()
    qKnowledgeGradient(fitted, num_fantasies=4)(X).sum().backward()
    assert X.grad.isfinite().all()
    assert X.grad[:, 0].any()


def test_copies_pickles_and_state_dicts_predict_alike(fitted):
    X, expected = fitted.nodes[::9], moments(fitted, fitted.nodes[::9])
    blank = LatticeGMRF(*bowl(sites=9), space=fitted.lattice)
    blank.load_state_dict(fitted.state_dict())
    close(blank.theta, fitted.theta, 0)
    for twin in (copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        close(moments(twin, X)[0], expected[0])
        close(moments(twin, X)[1], expected[1])


def test_no_tensor_is_made_on_the_default_device(fitted):
    model, nodes, X = copy.deepcopy(fitted), fitted.nodes, (3 + 9 * uniform(4, 2, 2))
    with torch.device("meta"):
        criterion = LogCompleteExpectedImprovement(model)
        criterion(X.requires_grad_()).sum().backward()
        later = model.condition_on_observations(nodes[:2], nodes[:2, :1])
        assert later.posterior(nodes).variance.device == X.grad.device == nodes.device


def test_float32_agrees_with_float64():
    single, double = (
        fit(LatticeGMRF(*bowl(dtype=t), space=TRIANGLE)) for t in (torch.float32, torch.float64)
    )
    value = CompleteExpectedImprovement(single)(single.nodes[:, None])
    assert value.dtype == torch.float32
    close(value, CompleteExpectedImprovement(double)(double.nodes[:, None]), 1e-2, 1e-2)


@pytest.mark.parametrize("space", [TRIANGLE, BOUNDS], ids=["masked", "box"])
@pytest.mark.parametrize("slope", [0, 1])
def test_zero_sample_variance_interpolates(space, slope):
    X = bowl()[0]
    Y = 3 + slope * X[:, :1]
    model = fit(LatticeGMRF(X, Y, space=space))
    close(model.posterior(X).mean, Y, 1e-6)
    assert model.posterior(X).variance.max() < 1e-6
    assert LogCompleteExpectedImprovement(model)(model.nodes[:, None]).isfinite().all()


def test_a_lattice_of_one_node_is_a_sample_mean():
    model = fit(LatticeGMRF(tensor([[-2, 3]] * 4), tensor([[1], [2], [3], [6]])))
    posterior = model.posterior(tensor([[-2, 3.5]]).requires_grad_())
    close(posterior.mean, [[3]])
    close(posterior.variance, model.noise_variance(model.nodes) / 4)


def test_the_default_box_comes_from_the_transform_or_the_data():
    X, Y = tensor([[1, 5], [3, 6]]), tensor([[0], [1]])
    close(LatticeGMRF(X, Y).nodes[[0, -1]], X)
    transform = Normalize(2, bounds=tensor([[0, 2], [9, 8]]))
    close(LatticeGMRF(X, Y, input_transform=transform).nodes[[0, -1]], transform.bounds)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([2.5, 7], {"space": TRIANGLE}, r"\[2.5, 7.0\] is not a node.*StochasticKrigingGP"),
        ([2.5, 7], {}, "not a node.*StochasticKrigingGP"),
        ([9, 3], {"space": TRIANGLE}, "not a node.*StochasticKrigingGP"),
        ([2, 21], {"space": BOUNDS}, "not a node.*StochasticKrigingGP"),
        ([2, 7], {"space": [(0, 9)]}, "1 variables"),
        ([2, 7], {"space": Space([(0, 9), (0, 9)], integer=[0])}, "needs integer variables.*auto"),
        ([2, 7], {"space": Space([(0, 9)] * 2, True, lambda x: False)}, "rejects every point"),
        ([2, 7], {"neighbourhood": "king"}, "'axial', 'diagonal'"),
        ([2, 7], {"field": "free"}, "'smooth', 'published'"),
        ([1] * 10, {"space": [(1, 100)] * 10}, r"1e\+20 points.*auto"),
        ([1] * 10, {"space": Space([(1, 100)] * 10, True, lambda x: True)}, "too large.*auto"),
        ([1] * 10, {"space": [(1, 4)] * 10}, "table.*auto"),
        (
            [1] * 5,
            {"space": Space([(1, 10)] * 5, True, lambda x: x[0] + x[1] < 20), "field": "published"},
            "factor.*auto",
        ),
    ],
)
def test_bad_lattices(x, options, message):
    with pytest.raises(ValueError, match=message):
        LatticeGMRF(tensor([x]), tensor([[0]]), **options)


def test_bad_transforms_and_later_points(fitted):
    with pytest.raises(UnsupportedError, match="input_transform_classes=None"):
        LatticeGMRF(*bowl(), input_transform=Log10([0]))
    with pytest.raises(ValueError, match="not a node"):
        fitted.condition_on_observations(tensor([[2.5, 7]]), tensor([[0]]))
    with pytest.raises(ValueError, match="NaN"):
        fitted.posterior(tensor([[math.nan, 7]]))
