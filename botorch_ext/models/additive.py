"""The additive global and local Gaussian process."""

import copy
import warnings
from typing import Any, Self

import torch
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.types import DEFAULT
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.checks import check_choice, check_count
from botorch_ext.linalg.additive import process as additive
from botorch_ext.linalg.additive.process import AdditiveProcess
from botorch_ext.linalg.features import Draws, linear_draws, normal_draws
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.core.kriging import MAX_SITES
from botorch_ext.models.core.posterior import joint_distribution
from botorch_ext.models.data import (
    Rows,
    check_finite,
    check_points,
    input_scale,
    output_scale,
    pool,
)
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.data.transforms import from_solver
from botorch_ext.models.fit.additive import AdditiveParameters, Layout, region_width
from botorch_ext.models.fit.optimize import Start
from botorch_ext.models.kernels import ScaledMatern
from botorch_ext.models.kernels.inducing import BANDS, choose_inducing_points
from botorch_ext.models.kernels.regions import Regions

_MOST_INDUCING = 64
_Layout = Layout  # its name in the pickles of version 0.1.0


class AdditiveGlobalLocalGP(SimulationGP):
    """A smooth global process plus independent local ones (Meng, 2017, chapter 3).

    The global process is carried by a few inducing points. Each region has a local process with its
    own variance and length scales, which are always shorter than the global ones. Time and memory
    grow linearly with the number of distinct sites.

    Args:
        train_X: `n x d` inputs, in any units. Repeated rows are replications.
        train_Y: `n x m` outputs, in any units. Each output and batch gets a model of its own.
        train_Yvar: `n x m` variances of the rows of `train_Y`. None or NaN has them learnt.
        num_regions: The number of regions. By default, one for about every 128 sites.
        partition: How k-means clusters become regions: "svm" or "voronoi".
        inducing_points: The most to choose from the contour bands, or an `m x d` tensor of them.
        num_bands: The number of contour bands, 5 by default.
        estimation: "one-stage" fits all parameters together. "two-stage" fits the global process,
            and then the local ones, which also take on the variance that it misses.
        input_transform: The default scales the sites to the unit cube; None turns that off.
        outcome_transform: The default standardises the site means; None turns that off.
        likelihood: A `GaussianLikelihood`, whose prior and constraint then govern the noise level.
        mean_module: Must be None: the model estimates its own trend.

    Example:
        >>> model = AdditiveGlobalLocalGP(train_X, train_Y)
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(test_X).mean, model.global_posterior(test_X).mean, model.region(test_X)
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        num_regions: int | None = None,
        partition: str | Regions = "svm",
        inducing_points: int | Tensor = _MOST_INDUCING,
        num_bands: int | None = None,
        estimation: str = "one-stage",
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        likelihood: GaussianLikelihood | None = None,
        mean_module: None = None,
    ) -> None:
        check_choice("estimation", estimation, ("one-stage", "two-stage"))
        data = (train_X, train_Y, train_Yvar)
        super().__init__(*data, input_transform, outcome_transform, likelihood, mean_module)
        if self._learns_inputs:
            raise UnsupportedError(
                "`input_transform` has parameters to learn, which would move the regions during "
                "the fit. Use a fixed transform, or `StochasticKrigingGP`."
            )
        self.estimation = estimation
        self._earlier: AdditiveProcess | None = None
        sample = self.sample()
        self._regions = _read_regions(sample.X, num_regions, partition)
        Z = self._read_inducing_points(sample, inducing_points, num_bands)
        self._layout = Layout(Z, self.num_regions, absorbs=estimation == "two-stage")
        width, variance = input_scale(sample.X), output_scale(self.sites()).square()
        self.global_kernel = ScaledMatern(width, variance)
        self._local_kernel = ScaledMatern(region_width(sample.X, self.num_regions), variance / 4)
        self.to(self._rows.X)

    @property
    def regions(self) -> Regions:
        """The partition of the transformed inputs."""
        return self._regions

    @property
    def num_regions(self) -> int:
        """The number of regions."""
        return len(self._regions)

    @property
    def inducing_points(self) -> Tensor:
        """The `m x d` inducing points, in the user's units."""
        return from_solver(self._transform, self._layout.inducing_points.clone())

    @property
    def covar_module(self) -> ScaledMatern:
        """`global_kernel`, under the name by which BoTorch and Ax look for length scales."""
        return self.global_kernel

    @property
    def local_lengthscale(self) -> Tensor:
        """Each region's `d` length scales, in transformed units like `global_kernel`'s."""
        return self._parts.priors()[1].lengthscale.detach().to(self._rows.X)

    @property
    def local_outputscale(self) -> Tensor:
        """The variance of each region's process, in transformed units like `global_kernel`'s."""
        return self._parts.priors()[1].variance.detach().to(self._rows.X)

    def region(self, X: Tensor) -> Tensor:
        """The `... x n` regions, counted from 0, of the `... x n x d` points `X`."""
        points = self.inputs(X).detach()
        check_finite("X", X)
        return self._regions(points.flatten(end_dim=-2)).reshape(X.shape[:-1])

    def global_posterior(self, X: Tensor) -> GPyTorchPosterior:
        """The joint posterior of the mean plus the global process at `... x q x d` points."""
        return self._part_posterior(X, is_global=True)

    def local_posterior(self, X: Tensor) -> GPyTorchPosterior:
        """The joint posterior of the local processes. The parts' means add up to `posterior`'s."""
        return self._part_posterior(X, is_global=False)

    def fit_region(self, region: int) -> Self:
        """Refit one region's variance and length scales to the global process's residuals there.

        Every other parameter stays as it is. The model is changed in place, and returned.
        """
        self.refuse_fantasies("be fitted")
        if check_count("region", region, minimum=0) >= self.num_regions:
            raise ValueError(f"`region` must be below {self.num_regions}, not {region}.")
        self._earlier = self.additive_process()
        beta = self._earlier.system.beta
        self._parts.fit_regions(*self._sorted(self.sample()), [int(region)], beta)
        return self

    # What the base class asks for

    def _solve(self, sample: Sample) -> AdditiveProcess:
        if len(sample.y) > MAX_SITES:
            self._sorted(sample)  # refuses a region that is too large
        earlier, self._earlier = self._earlier, None
        regions, sites = copy.deepcopy(self._regions), self._merged(sample)
        priors = self._parts.priors()
        return AdditiveProcess(*priors, regions, sites.X, sites.mean, sites.known, earlier)

    def _merged(self, sample: Sample) -> Rows:
        # A site with both known and learnt variances has two rows, which share its white noise.
        return pool(Rows.single(sample.X, sample.y, sample.noise(self.likelihood.noise)))[0]

    def _draw_site_noise(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        sites = self._merged(self.sample())
        return sites.X, normal_draws(shape, sites.known)

    def draw_prior(self, shape: torch.Size, features: int) -> Draws:
        process = self.solved()
        assert isinstance(process, AdditiveProcess)
        return linear_draws(process.random_features(features), self.sample().X, shape)

    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        return additive.prior_covariance(*self._parts.priors(), self._regions, a, b)

    def _check_one_loss(self) -> None:
        if self.estimation == "two-stage":
            warnings.warn(
                'This optimiser fits all parameters together. For `estimation="two-stage"`, use '
                "`fit_gpytorch_mll` with its default one.",
                OptimizationWarning,
                stacklevel=1,
            )

    def _loss(self, sample: Sample) -> Tensor:
        return self._parts.data_loss(*self._sorted(sample)) + self._parts.departure_loss()

    def _starts(self, sample: Sample) -> list[Start]:
        return self._parts.starts(sample.X)

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        self._layout.absorbs.fill_(two_stage := self.estimation == "two-stage")
        self._parts.fit(*self._sorted(sample), two_stage, **settings)

    def with_rows(self, rows: Rows) -> Self:
        twin = super().with_rows(rows)
        solved = self._cache and self._cache.process
        twin._earlier = solved if isinstance(solved, AdditiveProcess) else self._earlier
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_earlier": None}

    # From the modules to the solver

    @property
    def _parts(self) -> AdditiveParameters:
        kernels = self.global_kernel, self._local_kernel
        return AdditiveParameters(self, self._regions, self._layout, *kernels, self.likelihood)

    def _sorted(self, sample: Sample) -> tuple[Sample, list[int]]:
        """The sites in order of region, and the number in each."""
        region = self._regions(sample.X)
        sizes = region.bincount(minlength=self.num_regions).tolist()
        if max(sizes) > MAX_SITES:
            raise ValueError(
                f"One region holds {max(sizes):,} sites, and the limit is {MAX_SITES:,}. Build "
                "the model on all the data, and leave out `num_regions` or raise it."
            )
        return sample.of_sites(region.argsort(stable=True)), sizes

    def additive_process(self) -> AdditiveProcess:
        """The solver's posterior, which can be split into its parts."""
        self.refuse_fantasies("be split into its global and local parts")
        process = self.solved()
        assert isinstance(process, AdditiveProcess)
        return process

    def _part_posterior(self, X: Tensor, is_global: bool) -> GPyTorchPosterior:
        shift, scale = self._require_affine_map("a part's posterior")
        part, points = self.eval().additive_process().part(is_global=is_global), self.inputs(X)
        dtype = self._answer_dtype(X)
        return GPyTorchPosterior(
            joint_distribution(part, points, dtype, shift=shift * is_global, scale=scale)
        )

    def _read_inducing_points(self, sample: Sample, given: Any, bands: int | None) -> Tensor:
        if not isinstance(given, Tensor):
            most = check_count("inducing_points", given)
            bands = BANDS if bands is None else check_count("num_bands", bands)
            regions = self._regions
            columns = (regions.to_unit(sample.X), sample.y, regions(sample.X))
            X, y, region = (column.cpu().numpy() for column in columns)
            unit = sample.X.new_tensor(choose_inducing_points(X, y, region, bands, most))
            return regions.origin + regions.width * unit
        if bands is not None:
            raise ValueError("`num_bands` serves to choose inducing points, so omit it or them.")
        check_points("inducing_points", given, fewest=1, d=self._rows.X.shape[-1])
        return self._training_inputs(given.detach().to(self._rows.X)).clone()


def _read_regions(X: Tensor, count: int | None, partition: str | Regions) -> Regions:
    if isinstance(partition, Regions):  # how a method keeps its regions from one fit to the next
        return copy.deepcopy(partition)
    check_choice("partition", partition, ("svm", "voronoi"))
    if count is not None and (count := check_count("num_regions", count)) > len(X):
        raise ValueError(
            f"`num_regions` = {count} is more than the {len(X)} distinct sites. Lower it."
        )
    return Regions(X, count, svm=partition == "svm")
