"""The generalised covariance of Mehdad and Kleijnen (2018), equation (8)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_ext.checks import check_count
from botorch_ext.linalg.features import BrownianDraws, FeatureMap


class IntegratedBrownianKernel(Kernel):
    """A product over the inputs of `k` times integrated Brownian motions, each plus a constant.

    The factor of one input is `θ₀ + θ₁ ∫ (x - u)₊ᵏ (x' - u)₊ᵏ / (k!)² du`, over `u > 0`. That is
    the paper's kernel on [0, 1]. Above 1 the motion simply goes on, and below 0 an independent one
    runs the other way, so it is a covariance everywhere. It is not stationary: scale the inputs to
    the unit cube.

    Args:
        order: `k`, for all inputs or one for each. Paths have `k` derivatives.
        ard_num_dims: The number of inputs, to give each its own `theta0` and `theta1`. One order
            for each input implies it.
        batch_shape: The shape of a batch of kernels with their own parameters.
        active_dims: The columns of the data to use.

    Example:
        >>> kernel = IntegratedBrownianKernel(order=[0, 1])
        >>> SingleTaskGP(train_X, train_Y, covar_module=kernel)
    """

    def __init__(
        self,
        order: int | Sequence[int] = 0,
        ard_num_dims: int | None = None,
        batch_shape: torch.Size | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if ard_num_dims is not None:
            ard_num_dims = check_count("ard_num_dims", ard_num_dims)
        orders = read_order(order, ard_num_dims)
        if not _is_scalar(order):
            ard_num_dims = len(orders)
        super().__init__(ard_num_dims, batch_shape, active_dims)
        self.order = orders
        for name in ("raw_theta0", "raw_theta1"):
            raw = torch.zeros(*self.batch_shape, 1, len(orders))
            self.register_parameter(name, torch.nn.Parameter(raw))
            self.register_constraint(name, Positive())

    @property
    def theta0(self) -> Tensor:
        """The `... x 1 x d` variances of the constants."""
        return self.raw_theta0_constraint.transform(self.raw_theta0)

    @theta0.setter
    def theta0(self, value: Any) -> None:
        self._set("theta0", value)

    @property
    def theta1(self) -> Tensor:
        """The `... x 1 x d` rates of the Brownian motions."""
        return self.raw_theta1_constraint.transform(self.raw_theta1)

    @theta1.setter
    def theta1(self, value: Any) -> None:
        self._set("theta1", value)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise NotImplementedError(
                "`last_dim_is_batch` is not supported. Add up kernels with `active_dims` instead."
            )
        d = x1.shape[-1]
        if self.ard_num_dims not in (None, d):
            raise ValueError(f"This kernel has {self.ard_num_dims} inputs, but got {d} columns.")
        theta0, theta1 = (t.to(x1).expand(*t.shape[:-1], d) for t in (self.theta0, self.theta1))
        if not diag:
            x1, x2 = x1.unsqueeze(-2), x2.unsqueeze(-3)
            theta0, theta1 = theta0.unsqueeze(-2), theta1.unsqueeze(-2)
        orders = self.order if self.ard_num_dims else self.order * d
        columns = (tensor.unbind(-1) for tensor in (x1, x2, theta0, theta1))
        # One input at a time, so that no n x m x d tensor is formed.
        factors = (
            torch.addcmul(constant, rate, _two_sided(a, b, k))
            for k, a, b, constant, rate in zip(orders, *columns, strict=True)
        )
        return math.prod(factors, start=next(factors))

    def features(self, X: Tensor, count: int) -> FeatureMap:
        """Random features at the present parameters: products of one motion along each input."""
        columns = slice(None) if self.active_dims is None else self.active_dims
        sites = X[:, columns].unbind(-1)
        orders = self.order if self.ard_num_dims else self.order * len(sites)
        theta0, theta1 = (
            t.detach().double()[0].expand(len(sites)) for t in (self.theta0, self.theta1)
        )
        motions = [
            BrownianDraws(*given, count)
            for given in zip(sites, orders, theta0, theta1, strict=True)
        ]

        def features(points: Tensor) -> Tensor:
            pairs = zip(motions, points[..., columns].unbind(-1), strict=True)
            factors = (motion(x) for motion, x in pairs)
            return math.prod(factors, start=next(factors)) / math.sqrt(count)

        return features

    def _set(self, name: str, value: Any) -> None:
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        if not (value.isfinite() & (value >= constraint.lower_bound)).all():
            raise ValueError(
                f"`{name}` must be finite and at least {constraint.lower_bound.max():g}, not "
                f"{value.tolist()}."
            )
        self.initialize(**{f"raw_{name}": constraint.inverse_transform(value).expand_as(raw)})


class SiteCovariance:
    """A kernel's matrix at fixed `n x d` sites, for fitting: the integrals are computed once."""

    def __init__(self, kernel: IntegratedBrownianKernel, X: Tensor) -> None:
        self.kernel, self.X = kernel, X
        columns = zip(X.mT, kernel.order, strict=True)
        self.integrals = [_two_sided(x.unsqueeze(-1), x, k) for x, k in columns]

    def __call__(self) -> Tensor:
        return _Product.apply(self.kernel.theta0[0], self.kernel.theta1[0], self.integrals)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta0: Tensor, theta1: Tensor, integrals: list[Tensor]) -> Tensor:
        K = torch.ones_like(integrals[0])
        for constant, rate, integral in zip(theta0, theta1, integrals, strict=True):
            K *= torch.addcmul(constant, rate, integral)
        ctx.save_for_backward(theta0, theta1, K, *integrals)
        return K

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        theta0, theta1, K, *integrals = ctx.saved_tensors
        weighted, by_theta0, by_theta1 = (grad * K).flatten(), [], []
        for constant, rate, integral in zip(theta0, theta1, integrals, strict=True):
            by_factor = weighted / torch.addcmul(constant, rate, integral.flatten())
            by_theta0.append(by_factor.sum())
            by_theta1.append(by_factor @ integral.flatten())
        return torch.stack(by_theta0), torch.stack(by_theta1), None


def read_order(order: Any, d: int | None) -> tuple[int, ...]:
    """One order for each of `d` inputs, or for as many as are given if `d` is None."""
    if _is_scalar(order):
        return (check_count("order", order, minimum=0),) * (d or 1)
    given = order.tolist() if hasattr(order, "tolist") else order
    orders = tuple(check_count("order", k, minimum=0) for k in given)
    if not orders or d not in (None, len(orders)):
        inputs = "each input" if d is None else f"each of the {d} inputs"
        raise ValueError(f"`order` must be one number, or one for {inputs}; got {len(orders)}.")
    return orders


def _is_scalar(order: Any) -> bool:
    listed = isinstance(order, Sequence) and not isinstance(order, str)
    return not listed and getattr(order, "ndim", 0) == 0


def _two_sided(a: Tensor, b: Tensor, k: int) -> Tensor:
    # At 0 the gradient is the one from the right, where `abs` would give none.
    # Points on opposite sides are independent, so one pass over the distances from 0 serves both.
    a_right, b_right = a >= 0, b >= 0
    return _one_sided(a.where(a_right, -a), b.where(b_right, -b), k) * (a_right == b_right)


def _one_sided(a: Tensor, b: Tensor, k: int) -> Tensor:
    """`∫ vᵏ (v + gap)ᵏ dv / (k!)²` from 0 to `min(a, b)`, as a sum in which nothing cancels."""
    low = torch.minimum(a, b)
    if k == 0:
        return low
    gap = (a - b).abs()
    weights = [math.comb(k, j) / (k + j + 1) / math.factorial(k) ** 2 for j in range(k + 1)]
    total, power = weights[0] * gap + weights[1] * low, low
    for weight in weights[2:]:
        power = power * low
        total = total * gap + weight * power
    return total * power * low
