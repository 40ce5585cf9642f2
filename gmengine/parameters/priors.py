"""Priors on parameters. Their settings are numbers, or arrays that spread over the parameter."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, gammaln, multigammaln, xlog1py, xlogy

from gmengine.arrays import LOG_2PI, Array, Mask
from gmengine.errors import GraphError


@dataclass(frozen=True, eq=False)
class Prior(ABC):
    least: ClassVar[dict[str, float]]  # settings must be above these

    def __post_init__(self) -> None:
        for name in (setting.name for setting in fields(self)):
            try:
                value = np.array(getattr(self, name), dtype=float)
            except (TypeError, ValueError, OverflowError):
                value = np.array(np.nan)
            if not np.isfinite(value).all() or not (value > self.least.get(name, -np.inf)).all():
                bound = f" above {self.least[name]:g}" if name in self.least else ""
                raise GraphError(f"The {name} of a {type(self).__name__} prior must be finite numbers{bound}.")
            object.__setattr__(self, name, value)

    @property
    def settings(self) -> dict[str, Array]:
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}

    def check(self, key: str, shape: tuple[int, ...]) -> None:
        for name, value in self.settings.items():
            if value.ndim > len(shape) or any(
                size not in (1, wanted) for size, wanted in zip(value.shape[::-1], shape[::-1], strict=False)
            ):
                raise GraphError(
                    f"The {name} of the prior on {key!r} has shape {value.shape}, which does not fit {shape}."
                )

    @abstractmethod
    def log_density(self, value: Array, free: Mask) -> float:
        """Of the learnt entries."""

    @abstractmethod
    def derivatives(self, value: Array, free: Mask) -> tuple[Any, Any]:
        """The gradient and the curvature of the log density, by each entry's link."""

    def slope(self, value: Array) -> Any:
        """Of the value, by that link."""
        return value

    def pseudo_data(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        """The conjugate update: what it adds to the sum of the data, and to their number of rows."""
        raise NotImplementedError


def _at_least_one(prior: Prior, name: str) -> None:
    if (getattr(prior, name) < 1).any():
        raise GraphError(
            f"A {type(prior).__name__} prior with {name} below 1 is infinite at zero, so it has no maximum."
        )


@dataclass(frozen=True, eq=False)
class Dirichlet(Prior):
    """A prior for each row of a table, or for initial probabilities. It adds `concentration - 1` to every count.

    Parameters
    ----------
    concentration : float or array
        At least 1, since below that there is no mode.

    Raises
    ------
    gm.GraphError
        If a setting is out of its range, or does not suit the parameter.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.discrete("y", 2, table=gm.Param(prior=gm.priors.Dirichlet(2)), observed=True)
    >>> gm.fit(graph, [0, 0, 1]).graph.params["y.table"].round(2)
    array([0.6, 0.4])
    """

    concentration: Any
    least: ClassVar = {"concentration": 0.0}

    def __post_init__(self) -> None:
        super().__post_init__()
        _at_least_one(self, "concentration")

    def log_density(self, value: Array, free: Mask) -> float:
        alpha = np.where(free, self.concentration, 0.0)[free.any(-1)]
        normaliser = gammaln(alpha.sum(-1)).sum() - gammaln(alpha[alpha > 0]).sum()
        return float(normaliser + xlogy(self.concentration - 1, value)[free].sum())

    def derivatives(self, value: Array, free: Mask) -> tuple[Any, Any]:
        counts, shares = np.where(free, self.concentration - 1, 0.0), value * free
        expected = counts.sum(-1, keepdims=True) * shares / np.maximum(shares.sum(-1, keepdims=True), 1e-300)
        return counts - expected, expected

    def pseudo_data(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return self.concentration - 1, 0.0


@dataclass(frozen=True, eq=False)
class Beta(Prior):
    """A prior for each probability of a distribution. It adds `a - 1` successes and `b - 1` failures.

    Parameters
    ----------
    a, b : float or array
        At least 1, since below that there is no mode.

    Raises
    ------
    gm.GraphError
        If a setting is out of its range, or does not suit the parameter.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "bernoulli", probability=gm.Param(prior=gm.priors.Beta(2, 2)))
    >>> gm.fit(graph, [0, 0, 0]).graph.params["y.probability"].round(2)
    array([0.2])
    """

    a: Any
    b: Any
    least: ClassVar = {"a": 0.0, "b": 0.0}

    def __post_init__(self) -> None:
        super().__post_init__()
        _at_least_one(self, "a")
        _at_least_one(self, "b")

    def log_density(self, value: Array, free: Mask) -> float:
        return float((xlogy(self.a - 1, value) + xlog1py(self.b - 1, -value) - betaln(self.a, self.b))[free].sum())

    def derivatives(self, value: Array, free: Mask) -> tuple[Any, Any]:
        return (self.a - 1) * (1 - value) - (self.b - 1) * value, (self.a + self.b - 2) * value * (1 - value)

    def slope(self, value: Array) -> Any:
        return value * (1 - value)


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    """A prior for each entry of a bias, a weight, an initial mean or another real parameter: a ridge penalty.

    Parameters
    ----------
    mean, std : float or array
        They broadcast against the parameter.

    Raises
    ------
    gm.GraphError
        If a setting is out of its range, or does not suit the parameter.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", bias=gm.Param(prior=gm.priors.Normal(0, 1)), noise=1, observed=True)
    >>> gm.fit(graph, [4.0]).graph.params["y.bias"].round(2)
    array([2.])
    """

    mean: Any = 0.0
    std: Any = 1.0
    least: ClassVar = {"std": 0.0}

    def log_density(self, value: Array, free: Mask) -> float:
        return float((-(((value - self.mean) / self.std) ** 2 + LOG_2PI) / 2 - np.log(self.std))[free].sum())

    def derivatives(self, value: Array, free: Mask) -> tuple[Any, Any]:
        return (self.mean - value) / self.std**2, self.std**-2.0

    def slope(self, value: Array) -> Any:
        return 1.0


@dataclass(frozen=True, eq=False)
class Gamma(Prior):
    """A prior for each positive parameter of a distribution. It adds `shape - 1` events in `rate` rows to a Poisson's.

    Parameters
    ----------
    shape, rate : float or array
        The shape is at least 1, since below that there is no mode.

    Raises
    ------
    gm.GraphError
        If a setting is out of its range, or does not suit the parameter.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.poisson("y", rate=gm.Param(prior=gm.priors.Gamma(3, 2)))
    >>> gm.fit(graph, [0, 0]).graph.params["y.rate"].round(2)
    array([0.5])
    """

    shape: Any
    rate: Any
    least: ClassVar = {"shape": 0.0, "rate": 0.0}

    def __post_init__(self) -> None:
        super().__post_init__()
        _at_least_one(self, "shape")

    def log_density(self, value: Array, free: Mask) -> float:
        terms = self.shape * np.log(self.rate) - gammaln(self.shape) + xlogy(self.shape - 1, value) - self.rate * value
        return float(terms[free].sum())

    def derivatives(self, value: Array, free: Mask) -> tuple[Any, Any]:
        return self.shape - 1 - self.rate * value, self.rate * value

    def pseudo_data(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return self.shape - 1, self.rate


@dataclass(frozen=True, eq=False)
class InverseGamma(Prior):
    """A prior for each variance of a diagonal or spherical covariance, or for a positive parameter but a Poisson rate.

    A variance becomes `(squares + 2 scale) / (count + 2 shape + 2)`.

    Parameters
    ----------
    shape, scale : float or array
        Both are positive.

    Raises
    ------
    gm.GraphError
        If a setting is out of its range, or does not suit the parameter.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", bias=0, noise=gm.Param(form="diag", prior=gm.priors.InverseGamma(1, 2)), observed=True)
    >>> gm.fit(graph, [2.0]).graph.params["y.noise"].round(2)
    array([1.6])
    """

    shape: Any
    scale: Any
    least: ClassVar = {"shape": 0.0, "scale": 0.0}

    def log_density(self, value: Array, free: Mask) -> float:
        value = np.where(free, value, 1.0)
        terms = (
            self.shape * np.log(self.scale)
            - gammaln(self.shape)
            - (self.shape + 1) * np.log(value)
            - self.scale / value
        )
        return float(np.asarray(terms)[free].sum())

    def derivatives(self, value: Array, free: Mask) -> tuple[Any, Any]:
        return self.scale / np.where(free, value, 1.0) - (self.shape + 1), self.shape + 1

    def pseudo_data(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return 2 * self.scale, 2 * (self.shape + 1)


@dataclass(frozen=True, eq=False)
class InverseWishart(Prior):
    """A prior for a full covariance, which becomes `(scatter + scale) / (count + df + dim + 1)`.

    Parameters
    ----------
    df : float
        The degrees of freedom.
    scale : array or float
        A matrix, its diagonal, or a multiple of the identity.

    Raises
    ------
    gm.GraphError
        If a setting is out of its range, or does not suit the parameter.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", bias=0, noise=gm.Param(prior=gm.priors.InverseWishart(2, 4)), observed=True)
    >>> gm.fit(graph, [2.0]).graph.params["y.noise"].round(2)
    array([[1.6]])
    """

    df: Any
    scale: Any
    least: ClassVar = {"df": 0.0}

    def matrix(self, dim: int) -> Array:
        return self.scale if self.scale.ndim == 2 else self.scale * np.eye(dim)

    def check(self, key: str, shape: tuple[int, ...]) -> None:
        dim = shape[-1]
        if self.df.ndim or self.df <= dim - 1:
            raise GraphError(f"The df of the prior on {key!r} must be one number above {dim - 1}.")
        fits = self.scale.shape in ((), (dim,), (dim, dim))
        if not fits or not np.allclose(matrix := self.matrix(dim), matrix.T) or np.linalg.eigvalsh(matrix).min() <= 0:
            raise GraphError(f"The scale of the prior on {key!r} must be positive definite, with {dim} rows.")

    def log_density(self, value: Array, free: Mask) -> float:
        dim = value.shape[-1]
        scale, value = self.matrix(dim), value[free.any((-1, -2))]
        normaliser = self.df / 2 * (np.linalg.slogdet(scale)[1] - dim * np.log(2)) - multigammaln(self.df / 2, dim)
        traces = np.trace(np.linalg.solve(value, np.broadcast_to(scale, value.shape)), axis1=-2, axis2=-1)
        return float((normaliser - (self.df + dim + 1) / 2 * np.linalg.slogdet(value)[1] - traces / 2).sum())

    def derivatives(self, value: Array, free: Mask) -> tuple[Any, Any]:
        scatter, rows = self.pseudo_data(value.shape)
        precision = np.linalg.inv(np.where(free.any((-1, -2), keepdims=True), value, scatter))
        return precision @ (scatter - rows * value) @ precision / 2, rows / 2

    def pseudo_data(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return self.matrix(shape[-1]), self.df + shape[-1] + 1


KINDS: dict[str, type[Prior]] = {
    kind.__name__: kind for kind in (Dirichlet, Beta, Normal, Gamma, InverseGamma, InverseWishart)
}


def checked_prior(
    key: str, noun: str, kinds: tuple[type[Prior], ...], tail: tuple[int, ...], given: Any
) -> Prior | None:
    """From one of these `kinds`, the matching frozen scipy distribution, or for a table a bare concentration."""
    if given is None:
        return None
    prior = given if isinstance(given, Prior) else _from_scipy(given)
    if prior is None and Dirichlet in kinds and not isinstance(given, str) and not hasattr(given, "rvs"):
        prior = Dirichlet(given)
    if isinstance(prior, InverseGamma) and tail == (1, 1) and prior.shape.size == prior.scale.size == 1:
        prior = InverseWishart(2 * prior.shape.item(), 2 * prior.scale.item())  # the same, for one entry
    if not isinstance(prior, kinds):
        hint = " Or give the Param the form that suits the prior." if noun.endswith("variance") else ""
        wanted = " or ".join(f"gm.priors.{kind.__name__}" for kind in kinds)
        raise GraphError(f"{key!r} is a {noun}, so its prior must be {f'a {wanted}' if kinds else 'left out'}.{hint}")
    return prior


def _from_scipy(given: Any) -> Prior | None:
    name = getattr(getattr(given, "dist", None), "name", type(given).__name__.removesuffix("_frozen"))
    if name == "dirichlet":
        return Dirichlet(given.alpha)
    if name == "invwishart":
        return InverseWishart(given.df, given.scale)
    if name == "beta" and tuple(given.support()) == (0, 1):
        settings = dict(zip("ab", given.args, strict=False)) | given.kwds
        return Beta(settings["a"], settings["b"])
    if name == "norm":
        return Normal(given.mean(), given.std())
    if name in ("gamma", "invgamma"):
        settings = {"loc": 0, "scale": 1} | dict(zip(("a", "loc", "scale"), given.args, strict=False)) | given.kwds
        if not np.any(settings["loc"]):
            return (
                Gamma(settings["a"], 1 / np.asarray(settings["scale"]))
                if name == "gamma"
                else InverseGamma(settings["a"], settings["scale"])
            )
    return None
