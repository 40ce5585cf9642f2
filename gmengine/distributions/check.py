"""`check_distribution`: each method of a distribution, against what its log density implies."""

from itertools import product
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.distributions.blame import blamed
from gmengine.distributions.contract import Distribution, times
from gmengine.distributions.named import as_distribution
from gmengine.errors import Error, suggestion

_DRAWS = 20_000
_LARGEST_GAP = 2.5 / _DRAWS**0.5  # between distribution functions; chance passes it less than once in 100,000


def check_distribution(distribution: Distribution | str, **parameters: float) -> None:
    """Test a distribution's methods against its log density.

    It checks that the density broadcasts and sums to 1, and then `cdf`, `moments`, `sample`, `link_log_density`,
    `derivatives`, `start` and the M step.

    Parameters
    ----------
    distribution : Distribution or str
        The one to test.
    **parameters
        Values to use. It tries a few for each of the others.

    Raises
    ------
    gm.Error
        It names the first method that disagrees.

    Examples
    --------
    >>> class Gumbel(gm.Distribution):
    ...     parameters = {"location": "real", "scale": "positive"}
    ...
    ...     def log_density(self, y, location, scale):
    ...         z = (y - location) / scale
    ...         return -z - np.exp(-z) - np.log(scale)
    >>> gm.check_distribution(Gumbel())
    """
    checked = as_distribution(distribution)
    if unknown := parameters.keys() - checked.parameters.keys():
        raise Error(f"{checked.name} has no parameter {min(unknown)!r}. {suggestion(min(unknown), checked.parameters)}")
    random = np.random.default_rng(0)
    for low, high in ((0.3, 0.8), (1.0, 1.8), (-0.5, 0.0)):
        values = checked.from_links(checked.probe_links(random.uniform(low, high, checked.link_count))) | parameters
        with blamed(checked, "checked", "log_density"):
            _check_at(checked, {name: np.array(value, float) for name, value in values.items()}, random)


def _check_at(checked: Distribution, values: dict[str, Array], random: np.random.Generator) -> None:
    def require(method: str, found: Any, expected: Any, tolerance: float) -> None:
        if np.shape(found) != np.shape(expected) or not np.allclose(found, expected, tolerance, tolerance):
            at = ", ".join(f"{name}={value.round(4)}" for name, value in values.items())
            raise Error(f"With {at}, `{method}` of {checked.name} disagrees with what its `log_density` implies.")

    many = {name: np.full((_DRAWS, *value.shape), value) for name, value in values.items()}
    y, links = Distribution.sample(checked, random, **many), checked.to_links(values)
    logs, statistics = checked.log_density(y, **values), checked.statistics(y)
    crossed = checked.log_density(y[:3, None], **{name: value[:2] for name, value in many.items()})
    require("log_density on arrays that broadcast", crossed, np.tile(np.ravel(logs)[:3, None], 2), 1e-12)
    levels = Distribution.cdf(checked, y, **values)
    offset = checked.cdf(y, **values) - levels
    offset = (offset - offset[0] + 0.5) % 1 - 0.5 if checked.domain.is_circular else offset  # from anywhere
    require("cdf", offset, 0 * levels, 2e-3)
    if np.isfinite(moments := Distribution.moments(checked, **values)).all():
        require("moments", checked.moments(**values), moments, 5e-3)
    drawn = np.sort(checked.sample(random, **many))
    require("sample", np.searchsorted(drawn, y, "right") / _DRAWS - levels, 0 * levels, _LARGEST_GAP)
    require("link_log_density", checked.link_log_density(*statistics, *links) + checked.log_base(y), logs, 1e-9)
    few = [statistic[:200] for statistic in statistics]
    gradient, curvature = checked.derivatives(*few, *links)
    numerical = Distribution.derivatives(checked, *few, *links)
    learnt = [
        n
        for c, span in zip(checked.constraints, checked.link_spans, strict=True)
        if not c.is_known
        for n in range(span.start, span.stop)
    ]
    for i, j in product(learnt, repeat=2):
        require("derivatives", gradient[i] + 0 * few[0], numerical[0][i], 1e-4)
        require("derivatives", curvature[i][j] + 0 * few[0], numerical[1][i][j], 1e-2)
        require("gradient", checked.gradient(*few, *links)[i] + 0 * few[0], numerical[0][i], 1e-4)
    start = checked.start(y[:, None], np.full((_DRAWS, 1), 1 / _DRAWS)) | {name: values[name] for name in checked.known}
    require("start", np.isfinite(checked.log_density(y[:, None], **start)).all(), True, 0.0)
    means = [statistic.mean(keepdims=True) for statistic in statistics]
    if checked.has_sufficient_statistics:
        coefficients, log_normaliser = checked.natural_parameters(*links)
        total = sum(times(mean, factor) for mean, factor in zip(means, coefficients, strict=True)) - log_normaliser
        require("natural_parameters", total, (logs - checked.log_base(y)).mean(keepdims=True), 1e-9)
    if best := checked.maximise(*means):
        require(
            "maximise",
            Distribution.derivatives(checked, *means, *checked.to_links(best))[0],
            np.zeros((len(links), 1)),
            1e-4,
        )
    moved = checked.from_links([link + 0.3 for link in links]) | {name: values[name] for name in checked.known}
    if better := checked.improve(
        *(term.mean() for term in checked.gradient(*statistics, *checked.to_links(moved))), **moved
    ):
        require("improve", checked.log_density(y, **better).sum() > checked.log_density(y, **moved).sum(), True, 0.0)
