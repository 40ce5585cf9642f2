"""All that the engine asks of an observed node's distribution. Only the log density must be given."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints, consecutive
from gmengine.distributions.differences import EFFECT, Derivatives, Differences
from gmengine.distributions.integration import Integral, TooWide
from gmengine.distributions.rough_start import likeliest_links
from gmengine.distributions.supports import SUPPORTS, Support
from gmengine.errors import ConvergenceWarning, GraphError, listing, suggestion, warn
from gmengine.parameters.constraints import BY_NAME, Constraint

_RESERVED = ("name", "dim", "columns", "distribution", "random", "bias", "noise", "table")
_SETS_AT_ONCE = 1024
_ROUGH, _WRONG = 1e-3, 0.1  # errors in the total probability
_LONGEST_LOG_STEP = 0.05


class Distribution:
    """The distribution of each entry of an observed node, given its parents.

    A subclass names its `parameters`, and gives `log_density(y, **parameters)` for arrays that broadcast. All else
    has a numerical default. `gm.check_distribution` tests the methods against one another.

    Attributes
    ----------
    parameters : dict
        By name: "real", "positive", "non_negative", "unit" or "angle"; or "count", which must be given.
    support : str, optional
        That of the data: any of those, "open_unit" or "binary". By default, the one on which the density sums to 1.
    equation, m_step, symbols : optional
        For `gm.explain`: the log density and the M step as text, and the parameters' letters.

    Raises
    ------
    gm.GraphError
        When it is used, if a method raises, or gives NaN or a wrong shape.

    Notes
    -----
    For speed or precision, add any of these.

    - `sample(random, **parameters)`, `cdf(y, **parameters)` and `moments(**parameters)` give a draw, P(≤ y), and the
      mean and variance. The default is numerical integration, with a warning if the total is off by 0.001.
    - `start(y, shares)` gives rough parameters for each column of weighted data. The default is the likeliest of some
      usual statistics.
    - `derivatives(y, *links)` gives the gradient by the links, and minus the second derivatives. The default is finite
      differences.

    `gm.distributions.FromLinks` and `ExponentialFamily` go further, and the built-in files are examples. A saved graph
    holds the class's name, and never its code: pass `functions={"Gumbel": Gumbel}` to `gm.load`.

    Examples
    --------
    >>> class Gumbel(gm.Distribution):
    ...     parameters = {"location": "real", "scale": "positive"}
    ...
    ...     def log_density(self, y, location, scale):
    ...         z = (y - location) / scale
    ...         return -z - np.exp(-z) - np.log(scale)
    >>> graph = gm.Graph()
    >>> floods = graph.observed("floods", Gumbel())
    >>> gm.fit(graph, np.random.default_rng(0).gumbel(10, 2, 500)).graph.params["floods.location"].round()
    array([10.])
    """

    parameters: Mapping[str, str] = {}
    support: str | None = None
    sizes: Mapping[str, int] = {}  # of parameters that are "ordered" vectors
    labels: Sequence[Hashable] | None = None  # that the data hold in place of 0, 1, ...
    ceiling: str | None = None  # a parameter that no value can pass
    mean_parameter: str | None = None  # one whose best value is always the mean of the data
    # For `explain`: the log density, the M step in words, and the parameters that have a usual letter.
    equation: str | None = None
    m_step: str | None = None
    symbols: Mapping[str, str] = {}
    has_sufficient_statistics = False  # and `natural_parameters`
    # Whether the log density is y·η - exp(η) + a constant, in one link η. Its expectation is then closed in form.
    log_linear = False
    compiled_draw: int | None = None  # its number in `compiled.py`

    @property
    def name(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"{self.name}()"

    def log_density(self, y: Array, *args: Any, **parameters: Any) -> Array:
        """log p(y), with its normalising constant."""
        raise NotImplementedError

    def sample(self, random: np.random.Generator, *args: Any, **parameters: Any) -> Array:
        """One draw for each entry of the parameters."""
        levels = random.random(self.shape_under(parameters))
        return self._integrated("sample", Integral.quantile, parameters, levels)[0]

    def cdf(self, y: Array, *args: Any, **parameters: Any) -> Array:
        """The probability of a value no larger than y."""
        return self._integrated("cdf", Integral.cdf, parameters, y)[0]

    def moments(self, *args: Any, **parameters: Any) -> tuple[Array, Array]:
        """The mean and the variance. Of an angle: the mean direction, and -2 log of the mean resultant's length."""
        mean, variance = self._integrated("moments", Integral.moments, parameters)
        return mean, variance

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        """Rough values for each column of `(rows, dim)` data, whose `shares` sum to 1 down each column."""
        statistics = self.statistics(y)
        if estimate := self.maximise(*((shares * statistic).sum(0) for statistic in statistics)):
            return estimate
        return self.from_links(
            likeliest_links(partial(self.link_log_density, *statistics), self.constraints, y, shares)
        )

    def statistics(self, y: Array) -> tuple[Array, ...]:
        """What the next three methods take in the place of the data."""
        return (y,)

    def link_log_density(self, *arguments: Any, **unused: Any) -> Array:
        """The log density less `log_base`, from the `statistics` and then the link of each parameter."""
        logs = np.asarray(self.log_density(arguments[0], **self.from_links(arguments[1:])), float)
        if logs.shape != (shape := np.broadcast_shapes(*map(np.shape, arguments))):
            raise ValueError(f"it gave an array of shape {logs.shape} for arguments that broadcast to {shape}")
        return logs

    def derivatives(self, *arguments: Any, **unused: Any) -> Derivatives:
        """From the same arguments, its gradient by the links, and its curvature: minus the second derivatives."""
        with np.errstate(all="ignore"):
            return self._differences(arguments).derivatives()

    def gradient(self, *arguments: Any, **unused: Any) -> Sequence[Array]:
        """The first of those alone."""
        return self.derivatives(*arguments)[0]

    def log_base(self, y: Array) -> Array:
        """The term of the log density that no parameter enters, if `link_log_density` leaves it out."""
        return np.zeros_like(y)

    def natural_parameters(self, *links: Any, **unused: Any) -> tuple[Sequence[Array], Array]:
        """Of an exponential family: one for each statistic, and the log normaliser."""
        raise NotImplementedError

    def maximise(self, *means: Any, **unused: Any) -> dict[str, Array] | None:
        """The closed-form M step, from the weighted means of its sufficient statistics."""
        return None

    def improve(self, *gradient: Any, **parameters: Any) -> dict[str, Array] | None:
        """Or a closed-form step from given parameters, by the weighted mean of the `gradient` there. It must not lower
        the expected log density."""
        return None

    # What follows is worked out from the above.

    @cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        return tuple(BY_NAME[word] for word in self.parameters.values())

    @cached_property
    def known(self) -> list[str]:
        return [name for name, word in self.parameters.items() if BY_NAME[word].is_known]

    @cached_property
    def link_spans(self) -> list[slice]:
        """The links of each parameter."""
        return consecutive([self.sizes.get(name, 1) for name in self.parameters])

    @property
    def link_count(self) -> int:
        return int(self.link_spans[-1].stop)

    @property
    def domain(self) -> Support:
        return SUPPORTS[self.support or self._found_support]

    def shape_under(self, parameters: Mapping[str, Any]) -> tuple[int, ...]:
        """Of a draw."""
        return np.broadcast_shapes(*map(np.shape, self.to_links(parameters)))

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (self.sizes[name],) if name in self.sizes else ()

    def from_links(self, links: Sequence[Array]) -> dict[str, Array]:
        """The parameters by name, on their natural scales."""
        return {
            name: constraint.inverse_link(
                np.stack(np.broadcast_arrays(*links[span]), -1) if name in self.sizes else links[span.start]
            )
            for name, constraint, span in zip(self.parameters, self.constraints, self.link_spans, strict=True)
        }

    def to_links(self, parameters: Mapping[str, Any]) -> list[Array]:
        links = []
        for name, constraint in zip(self.parameters, self.constraints, strict=True):
            link = constraint.link(np.asarray(parameters[name], float))
            links += list(np.moveaxis(link, -1, 0)) if name in self.sizes else [link]
        return links

    def link_units(self, y: Array, parameters: Mapping[str, Array]) -> list[Array]:
        """For each parameter and column, a change in the link that matters about as much as one standard deviation."""
        units = [np.ones(y.shape[1]) for _ in self.parameters]
        if real := [
            n for n, constraint in enumerate(self.constraints) if constraint.is_real and not constraint.is_known
        ]:
            steps = self._differences((*self.statistics(y), *self.to_links(parameters))).steps
            for number in real:
                found = np.ma.masked_invalid(steps[self.link_spans[number].start].reshape(y.shape))
                units[number] = np.ma.median(found, 0).filled(EFFECT) / EFFECT
        return units

    def probe_links(self, numbers: Array) -> list[Array]:
        """Links to try it at, from numbers near 0."""
        links = list(numbers)
        for constraint, span in zip(self.constraints, self.link_spans, strict=True):
            links[span] = np.round(6 + 4 * numbers[span]) if constraint.is_known else numbers[span]
        return links

    def check_declaration(self) -> None:
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise GraphError(
                f"{self.name} must name its `parameters`, as in {{'location': 'real', 'scale': 'positive'}}."
            )
        for name, word in self.parameters.items():
            if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED or name.startswith("initial"):
                raise GraphError(f"{self.name} cannot have a parameter named {name!r}. Give it another name.")
            if not isinstance(word, str) or word not in BY_NAME or (word == "ordered") != (name in self.sizes):
                raise GraphError(
                    f"The parameter {name!r} of {self.name} cannot be {word!r}. {suggestion(word, BY_NAME)}"
                )
        if self.support not in (None, *SUPPORTS):
            raise GraphError(
                f"{self.name} cannot have the support {self.support!r}. {suggestion(self.support, SUPPORTS)}"
            )
        with suppress(TypeError):
            inspect.signature(self.log_density).bind(0, **self.parameters)
            if type(self).log_density is not Distribution.log_density:
                return
        raise GraphError(f"{self.name} needs the method log_density(self, y, {', '.join(self.parameters)}).")

    def _differences(self, arguments: Sequence[Array]) -> Differences:
        y, links, first, longest = arguments[0], arguments[-self.link_count :], [], []
        each = (c for c, span in zip(self.constraints, self.link_spans, strict=True) for _ in links[span])
        for constraint, link in zip(each, links, strict=True):
            distances = np.abs(y - link).ravel()  # as if it were a location; the steps adapt if it is not
            typical = np.median(distances[:: len(distances) // 64 + 1]) if constraint.is_real else 1.0
            first.append(EFFECT * (typical if 0 < typical < np.inf else 1.0))
            longest.append(np.inf if constraint.is_real else _LONGEST_LOG_STEP)
        return Differences(self.link_log_density, arguments, first, longest)

    def _integral(self, support: Support, links: Array) -> Integral:
        parameters = self.from_links(list(links.T[:, :, None]))
        hints = np.hstack([value.reshape(len(links), -1) for value in parameters.values()])
        return Integral(lambda y: self.log_density(y, **parameters), support, hints)

    @cached_property
    def _found_support(self) -> str:
        probe, errors = np.array([self.probe_links(0.3 + 0.2 * np.arange(self.link_count))]), {}
        for word in ("real", "non_negative", "unit", "angle", "binary", "count"):
            with suppress(Exception):  # it may refuse values that it cannot take
                errors[word] = np.nan_to_num(abs(self._integral(SUPPORTS[word], probe).total[0] - 1), nan=np.inf)
                if errors[word] < 1e-6:
                    return word
        return min((word for word in errors if errors[word] < _WRONG / 2), key=errors.__getitem__, default="real")

    def _integrated(
        self, method: str, answer: Callable[..., Any], parameters: Mapping[str, Any], *more: Array
    ) -> Array:
        """An `answer` of the integral for each entry, with a leading axis for its parts. Equal entries share one."""
        arrays = np.broadcast_arrays(*self.to_links(parameters), *more)
        table = np.column_stack([np.ravel(array) for array in arrays]).astype(float)
        sets, which = np.unique(table[:, : self.link_count], axis=0, return_inverse=True)
        which, results = which.ravel(), np.empty((1 if more else 2, len(table)))
        first, count = 0, _SETS_AT_ONCE
        while first < len(sets):
            try:
                integral = self._integral(self.domain, sets[first : first + count])
            except TooWide:
                count = max(count // 8, 1)
                continue
            self._check_total(method, integral.total, sets[first:])
            entries: Ints = np.flatnonzero((which >= first) & (which < first + count))
            results[:, entries] = answer(integral, which[entries] - first, *table[entries, self.link_count :].T)
            first += count
        return results.reshape(len(results), *arrays[0].shape)

    def _check_total(self, method: str, totals: Array, sets: Array) -> None:
        errors = np.nan_to_num(np.abs(totals - 1), nan=np.inf)
        if errors[worst := errors.argmax()] > _ROUGH:
            values = ", ".join(f"{name}={value}" for name, value in self.from_links(list(sets[worst])).items())
            fault = f"With {values}, the density of {self.name} sums numerically to {totals[worst]:.4g}"
            if errors[worst] > _WRONG:
                raise GraphError(
                    f"{fault}, not to 1. Check its normalising constant and its `support` ({listing(SUPPORTS)}), or "
                    f"give it the method `{method}`."
                )
            warn(f"{fault}, so its default `{method}` is only that accurate. Give it that method.", ConvergenceWarning)


class FromLinks(Distribution):
    """A base for a distribution that gives `link_log_density` and its `support`, in place of `log_density`.

    That keeps the tails: a probability rounds to 1 long before its log odds overflow.

    Examples
    --------
    >>> class Coin(gm.distributions.FromLinks):
    ...     parameters, support = {"probability": "unit"}, "binary"
    ...
    ...     def link_log_density(self, y, log_odds):
    ...         return y * log_odds - np.logaddexp(0, log_odds)
    >>> gm.check_distribution(Coin())
    """

    def link_log_density(self, *arguments: Any, **unused: Any) -> Array:
        raise NotImplementedError

    def log_density(self, y: Array, *args: Any, **parameters: Any) -> Array:
        y, links = np.asarray(y, float), self.to_links(dict(zip(self.parameters, args, strict=False)) | parameters)
        with np.errstate(all="ignore"):
            logs = self.link_log_density(*self.statistics(y), *links) + self.log_base(y)
        return np.where(self.domain.contains(y), logs, -np.inf)


class ExponentialFamily(FromLinks):
    """A base for a distribution with sufficient statistics.

        log p(y) = Σ natural parameter × statistic(y) - log normaliser + log base(y)

    A subclass gives `statistics`, `natural_parameters` and `log_base`, and perhaps a closed-form `maximise`. Rows
    that share their parameters are then summed once in each E step, and the M step sees only those expected
    sufficient statistics.

    Examples
    --------
    >>> class Wait(gm.distributions.ExponentialFamily):
    ...     parameters, support = {"rate": "positive"}, "positive"
    ...
    ...     def statistics(self, y):
    ...         return (y,)
    ...
    ...     def natural_parameters(self, log_rate):
    ...         return [-np.exp(log_rate)], -log_rate
    >>> gm.check_distribution(Wait())
    """

    has_sufficient_statistics = True

    def link_log_density(self, *arguments: Any, **unused: Any) -> Array:
        coefficients, log_normaliser = self.natural_parameters(*arguments[-self.link_count :])
        pairs = zip(arguments[: -self.link_count], coefficients, strict=True)
        return sum((times(statistic, factor) for statistic, factor in pairs), -log_normaliser)


def times(count: Array, logarithm: Array) -> Array:
    """Their product, with 0 × ∞ as 0."""
    return count * (logarithm if np.isfinite(logarithm).all() else np.where(count == 0, 0.0, logarithm))
