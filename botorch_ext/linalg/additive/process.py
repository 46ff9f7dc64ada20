"""A global process on inducing points plus local ones: Meng (2017), covariance (3.15).

The prior is `μ + φ(x)ᵀu + w(x) + local(x)`. `φ(x)ᵀu` is the part of the global process that its
values at the inducing points determine. `w` stands for the rest: it has the missing variance
`λ(x)`, and is independent between distinct points. `local` is independent between regions.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_ext.linalg.additive import blocks
from botorch_ext.linalg.additive.blocks import Block, BlockSystem
from botorch_ext.linalg.cholesky import stable_cholesky, whiten
from botorch_ext.linalg.features import FeatureMap, MaternFeatures, standard_normal
from botorch_ext.linalg.indexing import add_at
from botorch_ext.linalg.matern import matern52
from botorch_ext.linalg.process import Prediction

# On the inducing points' correlations. It is always added, so that the likelihood has no jumps.
_JITTER = 1e-10


class GlobalPrior:
    """A Matérn 5/2 process, seen through the `m x d` inducing points `Z`."""

    def __init__(self, Z: Tensor, lengthscale: Tensor, variance: Tensor) -> None:
        self.lengthscale, self.variance, self.scaled = lengthscale, variance, Z / lengthscale
        jitter = _JITTER * torch.eye(len(Z), dtype=Z.dtype, device=Z.device)
        self.L = stable_cholesky(matern52(self.scaled, self.scaled) + jitter, Z.new_ones(()))

    def features(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x (m + 1)` rows `[φ(x), 1]` and the `n` variances `λ(x)` at `n x d` points."""
        unit = whiten(self.L, matern52(X / self.lengthscale, self.scaled))
        missing = (1 - unit.square().sum(-1)).clamp_min(_JITTER)
        return pad(self.variance.sqrt() * unit, (0, 1), value=1.0), self.variance * missing


class LocalPriors(NamedTuple):
    """Matérn 5/2 processes, with `K x d` length scales and `K` variances."""

    lengthscale: Tensor
    variance: Tensor

    def covariances(self, X: Tensor, sizes: list[int]) -> list[Tensor]:
        """The blocks of sites `X` that are sorted by region, leaving out the empty regions."""
        parts = zip(X.split(sizes), self.lengthscale.unbind(), self.variance.unbind(), strict=True)
        scaled = [(x / lengthscale, variance) for x, lengthscale, variance in parts if len(x)]
        return [variance * matern52(x, x) for x, variance in scaled]


def negative_log_likelihood(
    shared: GlobalPrior, local: LocalPriors, X: Tensor, y: Tensor, noise: Tensor, sizes: list[int]
) -> Tensor:
    """The restricted form of (3.16), for sites sorted by region, with `sizes` of them in each."""
    F, white = shared.features(X)
    # Like the dense solver's nugget, this keeps the loss of noise-free data from jumping.
    nugget = _JITTER * local.variance[torch.repeat_interleave(torch.tensor(sizes, device=X.device))]
    return blocks.negative_log_likelihood(local.covariances(X, sizes), noise + white + nugget, F, y)


def prior_covariance(
    shared: GlobalPrior,
    local: LocalPriors,
    locate: Callable[[Tensor], Tensor],
    a: Tensor,
    b: Tensor,
) -> Tensor:
    """(3.15) without `μ`, between the rows of `a` and of `b`, as a dense matrix."""

    def describe(X: Tensor) -> list[Tensor]:
        points = X.flatten(end_dim=-2)
        region, (F, white) = locate(points.detach()), shared.features(points)
        scaled, variance = points / local.lengthscale[region], local.variance[region]
        columns = (F[:, :-1], scaled, white[:, None], variance[:, None], region[:, None])
        return [column.unflatten(0, X.shape[:-1]) for column in columns]

    (F, scaled, white, variance, region), (G, other, _, _, others) = describe(a), describe(b)
    within = (region == others.mT) * variance * matern52(scaled, other)
    return F @ G.mT + _coincide(a, b) * white + within


class _Region(NamedTuple):
    given: Sequence[Tensor]  # all that the block was computed from
    X: Tensor
    block: Block


class _Factors(NamedTuple):
    X: Tensor
    region: Tensor
    scaled: Tensor  # from the middle of the region's sites, in its length scales
    sd: Tensor  # of the local prior
    white: Tensor
    explained: Tensor  # by the region's own sites; padded to the largest region
    coupled: Tensor  # what is left to β, whitened


class AdditiveProcess:
    """The exact posterior, at a cost of `O(n (m + B)²)` for regions of `B` sites.

    Args:
        shared: The global prior.
        local: The local priors.
        locate: Gives the region of each of `n x d` points.
        X: The `n x d` sites.
        y: Their observations.
        noise: The variances of those.
        earlier: A posterior whose factors are reused for every region in which nothing differs.
    """

    def __init__(
        self,
        shared: GlobalPrior,
        local: LocalPriors,
        locate: Callable[[Tensor], Tensor],
        X: Tensor,
        y: Tensor,
        noise: Tensor,
        earlier: "AdditiveProcess | None" = None,
    ) -> None:
        self.shared, self.local, self.locate = shared, local, locate
        self._with_global = self._with_local = True
        self.regions: dict[int, _Region] = {}
        self._middles = torch.zeros_like(local.lengthscale)
        self._order, groups = _group(locate(X), len(local.variance))
        common = (shared.scaled, shared.lengthscale, shared.variance)
        for k, rows in groups.items():
            sites, lengthscale, variance = X[rows], local.lengthscale[k], local.variance[k]
            given = (sites, y[rows], noise[rows], lengthscale, variance, *common)
            region = earlier.regions.get(k) if earlier else None
            if region is None or not all(map(_identical, given, region.given)):
                F, white = shared.features(sites)
                K = variance * matern52(sites / lengthscale, sites / lengthscale)
                region = _Region(given, sites, Block(K, noise[rows] + white, F, y[rows]))
            self.regions[k], self._middles[k] = region, sites.mean(0)
        self.system = BlockSystem([region.block for region in self.regions.values()])
        self._residuals = dict(zip(self.regions, self.system.residuals, strict=True))
        self._largest = max(map(len, self.system.residuals))

    def part(self, *, is_global: bool) -> Self:
        """The posterior of the global process with the mean, or else of the local ones."""
        part = copy.copy(self)
        part._with_global, part._with_local = is_global, not is_global
        return part

    def predict(self, X: Tensor) -> Prediction:
        points = X.reshape(-1, X.shape[-1])
        region = self.locate(points.detach())
        F, white = self.shared.features(points)
        if not self._with_global:
            F, white = torch.zeros_like(F), torch.zeros_like(white)
        lengthscale = self.local.lengthscale[region]
        variance = self.local.variance[region] * self._with_local

        order, groups = _group(region, len(self.local.variance))
        pieces = [self._explain(k, points[rows], white[rows]) for k, rows in groups.items()]
        width = self._largest + F.shape[-1] + 1
        joined = torch.cat([points.new_zeros(0, width), *pieces])[order.argsort()]
        explained, through_sites, shift = joined.split([self._largest, F.shape[-1], 1], -1)
        coupled = whiten(self.system.L, F - through_sites)

        def shaped(values: Tensor) -> Tensor:
            return values.reshape(X.shape[:-1] + values.shape[1:])

        scaled = (points - self._middles[region]) / lengthscale
        factors = (points, region, scaled, variance.sqrt(), white, explained, coupled)
        return Prediction(
            shaped(F @ self.system.beta + shift[:, 0]),
            shaped(variance + white - explained.square().sum(-1) + coupled.square().sum(-1)),
            _Factors(*map(shaped, factors)),
        )

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        p, q = a.factors, b.factors
        prior = p.sd.unsqueeze(-1) * q.sd.unsqueeze(-2) * matern52(p.scaled, q.scaled)
        prior = prior + _coincide(p.X, q.X) * (p.white.unsqueeze(-1) + q.white.unsqueeze(-2)) / 2
        together = p.region.unsqueeze(-1) == q.region.unsqueeze(-2)
        return together * (prior - p.explained @ q.explained.mT) + p.coupled @ q.coupled.mT

    def weights(self, at: Prediction) -> Tensor:
        own, parts = at.factors, []
        shared = own.coupled @ torch.linalg.inv(self.system.L)
        for k, (_, sites, block) in self.regions.items():
            inside = (own.region == k).unsqueeze(-1)
            whitened = inside * own.explained[..., : len(sites)] + shared @ block.F.mT
            rows = whitened.flatten(end_dim=-2)
            solved = torch.linalg.solve_triangular(block.L, rows, upper=False, left=False)
            parts.append(solved.reshape(whitened.shape))
        return torch.cat(parts, -1)[..., self._order.argsort()]

    def random_features(self, count: int) -> FeatureMap:
        """Features for drawing paths from the prior without `μ`.

        No function is independent between all points. So away from the sites `w` is drawn as a
        smooth process of the same variance, which leaves each point's own law exact.
        """
        sites = torch.cat([region.X for region in self.regions.values()])
        unit, rest = MaternFeatures(sites, count), MaternFeatures(sites, count)
        # Random signs make the regions' processes independent, although they share frequencies.
        signs = standard_normal(sites, len(self.local.variance), unit(sites[:1]).shape[-1]).sign()

        def features(X: Tensor) -> Tensor:
            points = X.flatten(end_dim=-2)
            region, (F, white) = self.locate(points.detach()), self.shared.features(points)
            local = signs[region] * unit(points / self.local.lengthscale[region])
            at_site = _coincide(points, sites)
            elsewhere = ~at_site.any(-1, keepdim=True) * rest(points / self.shared.lengthscale)
            parts = [
                F[:, :-1],
                self.local.variance[region].sqrt().unsqueeze(-1) * local,
                white.sqrt().unsqueeze(-1) * torch.cat([at_site, elsewhere], -1),
            ]
            return torch.cat(parts, -1).unflatten(0, X.shape[:-1])

        return features

    def standardized_residuals(self) -> Tensor:
        """Each site's leave-one-out residual over its standard deviation (Dubrule, 1983)."""
        parts = [alpha / P.diagonal().sqrt() for P, alpha, _ in self.system.precisions()]
        return torch.cat(parts)[self._order.argsort()]

    def _explain(self, k: int, X: Tensor, white: Tensor) -> Tensor:
        """Side by side: whitened covariances `e` with region `k`'s sites, `eᵀF` and `eᵀr`."""
        if k not in self.regions:
            return X.new_zeros(len(X), self._largest + len(self.system.L) + 1)
        _, sites, block = self.regions[k]
        cross = _coincide(X, sites) * white.unsqueeze(-1)
        if self._with_local:
            lengthscale = self.local.lengthscale[k]
            cross = cross + self.local.variance[k] * matern52(X / lengthscale, sites / lengthscale)
        explained = whiten(block.L, cross)
        padded = pad(explained, (0, self._largest - len(sites)))
        return torch.column_stack([padded, explained @ block.F, explained @ self._residuals[k]])


def _group(region: Tensor, count: int) -> tuple[Tensor, dict[int, Tensor]]:
    """The order that sorts points by region, and the points of each region that has any."""
    order = region.argsort(stable=True)
    sizes = add_at(region.new_zeros(count), region, torch.ones_like(region)).tolist()
    present = [k for k, size in enumerate(sizes) if size]
    return order, dict(zip(present, order.split([sizes[k] for k in present]), strict=True))


def _coincide(a: Tensor, b: Tensor) -> Tensor:
    same = a[..., :, None, 0] == b[..., None, :, 0]
    for i in range(1, a.shape[-1]):
        same &= a[..., :, None, i] == b[..., None, :, i]
    return same


def _identical(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and torch.equal(a, b)
