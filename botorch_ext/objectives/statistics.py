"""What can be optimised or limited besides a mean: quantiles, CVaR, ratios, and sums of them."""

import copy
import importlib
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from botorch_ext.checks import check_choice, check_number
from botorch_ext.objectives import influence
from botorch_ext.settings import SETTINGS
from botorch_ext.summary import Parts

# One site's outputs by name, from the replications that have them all.
Site = Mapping[str | None, Parts]


class Reduced(NamedTuple):
    """The `k x d` distinct sites, and the `k x 1` estimates of a statistic and their variances."""

    train_X: Any
    train_Y: Any
    train_Yvar: Any


class Statistic(ABC):
    """A number that describes the replications at a point. Statistics can be added and weighted.

    One equals its name, `str(statistic)`, so either finds it in a result's `outputs`.
    """

    # Whether it is about single replications, so that an `Estimate` will not do.
    needs_rows = True

    @property
    @abstractmethod
    def outputs(self) -> tuple[str | None, ...]:
        """The names of the outputs that it reads."""

    @abstractmethod
    def pseudo_observations(self, site: Site) -> np.ndarray:
        """A number for each part. Their mean is the estimate, and their scatter gives its error."""

    @abstractmethod
    def describe(self, is_full: bool = False) -> str:
        """Its name. If that `is_full`, it also says what the direction has implied."""

    @property
    def terms(self) -> tuple[tuple[float, "Statistic"], ...]:
        """The weights and statistics of which it is the sum."""
        return ((1.0, self),)

    @property
    def levels(self) -> tuple[float, ...]:
        """Those of the order statistics that it needs."""
        return ()

    @property
    def fewest(self) -> int:
        """The replications at a site below which it is not estimated."""
        return SETTINGS.fewest_for_moments

    def wanted(self, variation: Callable[[str | None], float]) -> int:
        """The fewest worth asking for, given each output's squared coefficient of `variation`."""
        return math.ceil(SETTINGS.statistic_margin * self.fewest)

    def is_defined(self, site: Site) -> bool:
        """Whether a site's outputs give an estimate."""
        return len(site[self.outputs[0]]) >= self.fewest

    def facing(self, sign: float) -> "Statistic":
        """The same, where high values are bad if `sign` is 1, low ones if -1, and both if 0."""
        return self

    def reduce(self, train_X: Any, train_Y: Any) -> Reduced:
        """Estimate it at each distinct row of `train_X`, as a run would.

        Args:
            train_X: `n x d` inputs. Repeated rows are replications.
            train_Y: `n x m` outputs, with a column for each output in the order in which the
                statistic first names them. Or a dict from their names to `n` values.

        Returns:
            The arguments of `StochasticKrigingGP`: the sites in order of first appearance, the
            estimates and their variances, on the device of `train_X`.

        Example:
            >>> X = torch.rand(8, 2, dtype=torch.float64).repeat(50, 1)
            >>> Y = X[:, :1] * torch.randn(400, 1)
            >>> model = StochasticKrigingGP(*CVaR("cost", 0.9, tail="high").reduce(X, Y))
        """
        torch = importlib.import_module("torch")  # which a worker must not import
        X, statistic = torch.as_tensor(train_X).detach(), self.facing(0)
        Y = self._read_columns(X, train_Y)
        _, first, site = np.unique(X.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
        rows, found = np.split(site.argsort(kind="stable"), np.bincount(site).cumsum()[:-1]), []
        for own in (rows[i] for i in first.argsort()):
            parts = {name: Parts.of(Y[own, j]) for j, name in enumerate(self.outputs)}
            if len(own) < 2 or not statistic.is_defined(parts):
                raise ValueError(
                    f"The {len(own)} rows at {X[own[0]].tolist()} give no estimate of {self}. "
                    f"{self.requirement} Add replications there, or drop those rows."
                )
            values = statistic.pseudo_observations(parts)
            found.append([values.mean(), (values - values[0]).var(ddof=1) / len(own)])
        X = X[np.sort(first).tolist()] if X.is_floating_point() else X[np.sort(first)].double()
        return Reduced(X, *X.new_tensor(np.array(found)).split(1, -1))

    @property
    def requirement(self) -> str:
        """What `is_defined` asks for, as a sentence."""
        has_ratio = any(isinstance(term, Ratio) for _, term in self.terms)
        more = ", and a denominator whose mean is not zero" * has_ratio
        return f"It needs at least {max(2, self.fewest):,} replications at a point{more}."

    @property
    def key(self) -> str:
        """Differs between any two statistics."""
        return self.describe(is_full=True)

    def _read_columns(self, X: Any, train_Y: Any) -> np.ndarray:
        def numbers(given: Any) -> np.ndarray:
            return np.asarray(given.detach().cpu() if hasattr(given, "detach") else given, float)

        if not isinstance(train_Y, Mapping):
            Y = numbers(train_Y)
        elif missing := [name for name in self.outputs if name not in train_Y]:
            raise ValueError(f"`train_Y` lacks the output {missing[0]!r}, which {self} reads.")
        else:
            Y = np.column_stack([numbers(train_Y[name]) for name in self.outputs])
        if X.ndim != 2 or not len(X) or Y.shape != (len(X), len(self.outputs)):
            raise ValueError(
                f"`train_X` must be n x d and `train_Y` n x {len(self.outputs)}, with the columns "
                f"{[*self.outputs]}, not {tuple(X.shape)} and {Y.shape}."
            )
        if not np.isfinite(Y).all() or not X.isfinite().all():
            raise ValueError("`train_X` or `train_Y` holds NaN or infinity. Drop such rows.")
        return Y

    def __repr__(self) -> str:
        return self.describe()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Statistic | str) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __add__(self, other: Any) -> "Statistic":
        if isinstance(other, int) and not other:  # which `sum` starts from
            return self
        return _Sum((*self.terms, *other.terms)) if isinstance(other, Statistic) else NotImplemented

    __radd__ = __add__

    def __mul__(self, weight: float) -> "Statistic":
        if not isinstance(weight, Real):
            raise TypeError("A statistic can be multiplied only by a number. See also `Ratio`.")
        weight = check_number("weight", weight)
        return _Sum(tuple((weight * own, term) for own, term in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Statistic":
        return self * (1 / divisor if isinstance(divisor, Real) else divisor)

    def __neg__(self) -> "Statistic":
        return self * -1

    def __sub__(self, other: "Statistic") -> "Statistic":
        return self + -other


@dataclass(frozen=True, eq=False, repr=False)
class _OfOneOutput(Statistic):
    output: str | None

    def __post_init__(self) -> None:
        for name in self.outputs:
            if name is not None and not isinstance(name, str):
                raise TypeError(
                    f"`{type(self).__name__}` takes the name of an output first, or None if the "
                    f"simulator returns one number, and not {name!r:.80}."
                )

    @property
    def outputs(self) -> tuple[str | None, ...]:
        return (self.output,)

    def _named(self, *more: Any) -> str:
        return f"{type(self).__name__}({', '.join(map(str, [self.output or 'output', *more]))})"


class Mean(_OfOneOutput):
    """The mean of an output, for which its bare name stands too.

    Args:
        output: Its name, or None if the simulator returns one number.

    Example:
        >>> Mean("cost") + 2 * StandardDeviation("cost")
        cost + 2 * StandardDeviation(cost)
    """

    needs_rows, fewest = False, 1

    def pseudo_observations(self, site: Site) -> np.ndarray:
        return site[self.output].mean

    def describe(self, is_full: bool = False) -> str:
        return self.output or "output"


class StandardDeviation(_OfOneOutput):
    """The standard deviation of an output from one replication to the next.

    Args:
        output: Its name, or None if the simulator returns one number.

    Example:
        >>> limits = {StandardDeviation("profit"): (None, 40)}
    """

    def pseudo_observations(self, site: Site) -> np.ndarray:
        return influence.of_deviation(site[self.output])

    def describe(self, is_full: bool = False) -> str:
        return self._named()


@dataclass(frozen=True, eq=False, repr=False)
class _AtLevel(_OfOneOutput):
    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.level, Real) and 1 < (percent := float(self.level)) < 100:
            raise ValueError(
                f"`level` is a share between 0 and 1, not a percentage. For {percent:g}%, give "
                f"{percent / 100:g}."
            )
        object.__setattr__(self, "level", check_number("level", self.level, 0, 1))


class Quantile(_AtLevel):
    """The value that a share `level` of the replications do not exceed.

    Args:
        output: The output's name, or None if the simulator returns one number.
        level: Between 0 and 1.

    Example:
        >>> limits = {Quantile("wait", 0.95): (None, 10)}
    """

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.level,)

    @property
    def fewest(self) -> int:
        return _holding(min(self.level, 1 - self.level))

    def pseudo_observations(self, site: Site) -> np.ndarray:
        return influence.of_quantile(site[self.output], self.level)

    def describe(self, is_full: bool = False) -> str:
        return self._named(self.level)


@dataclass(frozen=True, eq=False, repr=False)
class CVaR(_AtLevel):
    """The conditional value at risk: the mean of the worst share `1 - level` of the replications.

    Args:
        output: The output's name, or None if the simulator returns one number.
        level: Between 0 and 1. With 0.9 it is the worst tenth, whichever tail that is.
        tail: "high" or "low". By default high to `minimize` and under an upper limit, and low to
            `maximize` and under a lower limit.

    Example:
        >>> objective = CVaR("cost", 0.9)
    """

    tail: str | None = None
    _implied: str | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("tail", self.tail, (None, "high", "low"))
        if self.level < 0.5:
            warnings.warn(
                f"A `CVaR` at the level {self.level:g} is the mean of the worst "
                f"{1 - self.level:.0%} of the replications, whichever tail that is. For the worst "
                f"{self.level:.0%}, give {1 - self.level:g}.",
                stacklevel=3,
            )

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.level if self._sign > 0 else round(1 - self.level, 12),)

    @property
    def fewest(self) -> int:
        return _holding(1 - self.level)

    def facing(self, sign: float) -> Statistic:
        if self.tail or self._implied:
            return self
        if not sign:
            raise ValueError(
                f'Nothing says which tail of {self} is the worst. Give `tail="high"` or `"low"`.'
            )
        twin = copy.copy(self)
        object.__setattr__(twin, "_implied", "high" if sign > 0 else "low")
        return twin

    def pseudo_observations(self, site: Site) -> np.ndarray:
        return influence.of_tail_mean(site[self.output], self.level, self._sign)

    def describe(self, is_full: bool = False) -> str:
        tail = self.tail or (self._implied if is_full else None)
        return self._named(self.level, *([tail] if tail else []))

    @property
    def _sign(self) -> float:
        return 1.0 if (self.tail or self._implied) == "high" else -1.0


@dataclass(frozen=True, eq=False, repr=False)
class Ratio(Statistic):
    """The mean of one output over the mean of another, which is not the mean of their ratio.

    Args:
        numerator: An output's name.
        denominator: Another's. It may be zero in most replications.

    Example:
        >>> limits = {Ratio("served", "arrived"): (0.98, None)}
    """

    numerator: str
    denominator: str
    needs_rows = False

    def __post_init__(self) -> None:
        if not all(isinstance(name, str) for name in (self.numerator, self.denominator)):
            raise TypeError("`Ratio` takes the names of two outputs, and divides their means.")

    @property
    def outputs(self) -> tuple[str | None, ...]:
        return tuple(dict.fromkeys([self.numerator, self.denominator]))

    def wanted(self, variation: Callable[[str | None], float]) -> int:
        steady = SETTINGS.steady_denominator * variation(self.denominator)
        return max(super().wanted(variation), math.ceil(steady))

    def is_defined(self, site: Site) -> bool:
        return super().is_defined(site) and site[self.denominator].average() != 0

    def pseudo_observations(self, site: Site) -> np.ndarray:
        return influence.of_ratio(site[self.numerator], site[self.denominator])

    def describe(self, is_full: bool = False) -> str:
        return f"Ratio({self.numerator}, {self.denominator})"


class _Sum(Statistic):
    def __init__(self, terms: tuple[tuple[float, Statistic], ...]) -> None:
        self._terms, self.needs_rows = terms, any(term.needs_rows for _, term in terms)

    @property
    def terms(self) -> tuple[tuple[float, Statistic], ...]:
        return self._terms

    @property
    def outputs(self) -> tuple[str | None, ...]:
        return tuple(dict.fromkeys(name for _, term in self.terms for name in term.outputs))

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(level for _, term in self.terms for level in term.levels)

    @property
    def fewest(self) -> int:
        return max(term.fewest for _, term in self.terms)

    def wanted(self, variation: Callable[[str | None], float]) -> int:
        return max(term.wanted(variation) for _, term in self.terms)

    def is_defined(self, site: Site) -> bool:
        return all(term.is_defined(site) for _, term in self.terms)

    def facing(self, sign: float) -> Statistic:
        return _Sum(
            tuple((w, term.facing(math.copysign(sign, sign * w))) for w, term in self.terms)
        )

    def pseudo_observations(self, site: Site) -> np.ndarray:
        return np.sum([weight * term.pseudo_observations(site) for weight, term in self.terms], 0)

    def describe(self, is_full: bool = False) -> str:
        terms = (
            f"{'-' if w < 0 else '+'} {f'{abs(w):.15g} * ' * (abs(w) != 1)}{term.describe(is_full)}"
            for w, term in self.terms
        )
        return " ".join(terms).removeprefix("+ ")


def read_aim(aim: Any, sign: float) -> Any:
    """A statistic that is `facing` this way, or if it is just a mean its output's name."""
    if not isinstance(aim, Statistic):
        return aim
    (weight, term), *others = aim.terms
    return (
        term.output if isinstance(term, Mean) and weight == 1 and not others else aim.facing(sign)
    )


def _holding(share: float) -> int:
    """The replications that have enough in a tail of this `share`."""
    count = SETTINGS.fewest_in_tail / share * (1 - 1e-9)  # `1 - level` has a rounding error
    return max(SETTINGS.fewest_for_moments, math.ceil(count))
