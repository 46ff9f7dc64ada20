"""A global process on inducing points plus local ones: Meng (2017), covariance (3.15).

The prior is `μ + φ(x)ᵀu + w(x) + local(x)`. `φ(x)ᵀu` is the part of the global process that its
values at the inducing points determine. `w` stands for the rest: it has the missing variance
`λ(x)`, and is independent between distinct points. `local` is independent between regions.

In the two-stage model there is no `w`. The local processes are scaled up by its variance instead.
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
_TINY = 1e-300  # a variance whose root still has a derivative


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
    """Matérn 5/2 processes, with `K x d` length scales and `K` variances.

    Attributes:
        typical: If they stand in for `w`, the variance that `λ(x)` is added to before each region
            applies its own factor.
    """

    lengthscale: Tensor
    variance: Tensor
    typical: Tensor | None = None

    def share(self, missing: Tensor) -> tuple[Tensor, Tensor]:
        """From `λ(x)`: the variance of `w`, and the factor on the local standard deviation."""
        if self.typical is None:
            return missing, torch.ones_like(missing)
        return torch.zeros_like(missing), (1 + missing / self.typical).sqrt()

    def block(self, k: int, X: Tensor, gain: Tensor) -> Tensor:
        """The covariance of points `X` of region `k`, which have these factors from `share`."""
        return _block(X / self.lengthscale[k], self.variance[k], self._if_varied(gain))

    def covariances(self, X: Tensor, gain: Tensor, sizes: list[int]) -> list[Tensor]:
        """The blocks of sites `X` that are sorted by region, leaving out the empty regions."""
        own = self.lengthscale.unbind(), self.variance.unbind()
        parts = zip(X.split(sizes), gain.split(sizes), *own, strict=True)
        return [_block(x / scale, v, self._if_varied(g)) for x, g, scale, v in parts if len(x)]

    def _if_varied(self, gain: Tensor) -> Tensor | None:
        return None if self.typical is None else gain


def _block(scaled: Tensor, variance: Tensor, gain: Tensor | None) -> Tensor:
    factor = variance if gain is None else torch.outer(variance * gain, gain)
    return factor * matern52(scaled, scaled)


def negative_log_likelihood(
    shared: GlobalPrior, local: LocalPriors, X: Tensor, y: Tensor, noise: Tensor, sizes: list[int]
) -> Tensor:
    """The restricted form of (3.16), for sites sorted by region, with `sizes` of them in each."""
    F, missing = shared.features(X)
    white, gain = local.share(missing)
    # Like the dense solver's nugget, this keeps the loss of noise-free data from jumping.
    nugget = _JITTER * local.variance[torch.repeat_interleave(torch.tensor(sizes, device=X.device))]
    Ks = local.covariances(X, gain, sizes)
    return blocks.negative_log_likelihood(Ks, noise + white + nugget * gain.square(), F, y)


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
        region, (F, missing) = locate(points.detach()), shared.features(points)
        white, gain = local.share(missing)
        scaled, sd = points / local.lengthscale[region], gain * local.variance[region].sqrt()
        columns = (F[:, :-1], scaled, white[:, None], sd[:, None], region[:, None])
        return [column.unflatten(0, X.shape[:-1]) for column in columns]

    (F, scaled, white, sd, region), (G, other, _, sds, others) = describe(a), describe(b)
    within = (region == others.mT) * sd * sds.mT * matern52(scaled, other)
    return F @ G.mT + _coincide(a, b) * white + within


class _Region(NamedTuple):
    given: Sequence[Tensor]  # all that the block was computed from
    X: Tensor
    block: Block
    gain: Tensor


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
        typical = X.new_zeros(()) if local.typical is None else local.typical
        common = (shared.scaled, shared.lengthscale, shared.variance, typical)
        for k, rows in groups.items():
            sites, lengthscale, variance = X[rows], local.lengthscale[k], local.variance[k]
            given = (sites, y[rows], noise[rows], lengthscale, variance, *common)
            region = earlier.regions.get(k) if earlier else None
            if region is None or not all(map(_identical, given, region.given)):
                F, missing = shared.features(sites)
                white, gain = local.share(missing)
                block = Block(local.block(k, sites, gain), noise[rows] + white, F, y[rows])
                region = _Region(given, sites, block, gain)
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
        F, missing = self.shared.features(points)
        white, gain = self.local.share(missing)
        if not self._with_global:
            F, white = torch.zeros_like(F), torch.zeros_like(white)
        lengthscale = self.local.lengthscale[region]
        sd = self.local.variance[region].sqrt() * gain * self._with_local

        order, groups = _group(region, len(self.local.variance))
        pieces = [self._explain(k, points[i], white[i], gain[i]) for k, i in groups.items()]
        width = self._largest + F.shape[-1] + 1
        joined = torch.cat([points.new_zeros(0, width), *pieces])[order.argsort()]
        explained, through_sites, shift = joined.split([self._largest, F.shape[-1], 1], -1)
        coupled = whiten(self.system.L, F - through_sites)

        def shaped(values: Tensor) -> Tensor:
            return values.reshape(X.shape[:-1] + values.shape[1:])

        scaled = (points - self._middles[region]) / lengthscale
        factors = (points, region, scaled, sd, white, explained, coupled)
        return Prediction(
            shaped(F @ self.system.beta + shift[:, 0]),
            shaped(sd.square() + white - explained.square().sum(-1) + coupled.square().sum(-1)),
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
        for k, (_, sites, block, _) in self.regions.items():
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
            region, (F, missing) = self.locate(points.detach()), self.shared.features(points)
            white, gain = self.local.share(missing)
            local = signs[region] * unit(points / self.local.lengthscale[region])
            at_site = _coincide(points, sites)
            elsewhere = ~at_site.any(-1, keepdim=True) * rest(points / self.shared.lengthscale)
            parts = [
                F[:, :-1],
                (gain * self.local.variance[region].sqrt()).unsqueeze(-1) * local,
                white.clamp_min(_TINY).sqrt().unsqueeze(-1) * torch.cat([at_site, elsewhere], -1),
            ]
            return torch.cat(parts, -1).unflatten(0, X.shape[:-1])

        return features

    def standardized_residuals(self) -> Tensor:
        """Each site's leave-one-out residual over its standard deviation (Dubrule, 1983)."""
        parts = [alpha / P.diagonal().sqrt() for P, alpha, _ in self.system.precisions()]
        return torch.cat(parts)[self._order.argsort()]

    def _explain(self, k: int, X: Tensor, white: Tensor, gain: Tensor) -> Tensor:
        """Side by side: whitened covariances `e` with region `k`'s sites, `eᵀF` and `eᵀr`."""
        if k not in self.regions:
            return X.new_zeros(len(X), self._largest + len(self.system.L) + 1)
        _, sites, block, gains = self.regions[k]
        cross = _coincide(X, sites) * white.unsqueeze(-1)
        if self._with_local:
            lengthscale = self.local.lengthscale[k]
            prior = torch.outer(self.local.variance[k] * gain, gains)
            cross = cross + prior * matern52(X / lengthscale, sites / lengthscale)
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
