"""Ordered levels, by proportional odds."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, islice, pairwise

import numpy as np
from scipy import special

from gmengine.arrays import Array
from gmengine.distributions.contract import ExponentialFamily
from gmengine.distributions.differences import Derivatives
from gmengine.distributions.supports import Support, whole_numbers_below
from gmengine.errors import GraphError

MOST_LEVELS = 100
_RAREST = 1e-12  # the share of a level that has no data


class Ordinal(ExponentialFamily):
    """Ordered levels: P(y ≤ k) = sigmoid(cuts[k] - Σ weight @ parent).

    Its parameter `cuts` is `(…, dim, levels - 1)`, and rises. A mask may fix the first cuts, but not later ones
    alone.

    Parameters
    ----------
    levels : int or list
        Their number, or their labels from low to high.

    Raises
    ------
    gm.Error
        If there are fewer than 2, or more than 100.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", gm.distributions.Ordinal(["poor", "fair", "good"]), cuts=[0, 1])
    >>> print(np.exp(gm.log_likelihood(graph, ["poor"])).round(3))
    0.5
    """

    parameters = {"cuts": "ordered"}
    equation = "P(y <= k) = sigmoid(cuts[k])"
    m_step = "the log odds of the weighted cumulative shares"
    symbols = {"cuts": "c"}

    def __init__(self, levels: int | Iterable[Hashable]) -> None:
        if isinstance(levels, Iterable) and not isinstance(levels, str | set | frozenset):
            self.labels = list(islice(levels, MOST_LEVELS + 1))
        count = levels if self.labels is None else len(self.labels)
        if not isinstance(count, int | np.integer) or not 2 <= count <= MOST_LEVELS:
            raise GraphError(
                f"Ordinal takes 2 to {MOST_LEVELS} levels, as a number or a list of labels, not {levels!r:.80}."
            )
        self.levels, self.sizes = int(count), {"cuts": int(count) - 1}

    def __repr__(self) -> str:
        return f"Ordinal({self.labels or self.levels!r})"

    @property
    def domain(self) -> Support:
        return whole_numbers_below(self.levels)

    def statistics(self, y: Array) -> tuple[Array, ...]:
        return tuple(np.asarray(y == level, float) for level in range(self.levels))

    def natural_parameters(self, *links: Array) -> tuple[Sequence[Array], Array]:
        """The log probability of each level."""
        gaps, cuts = _gaps_and_cuts(links)
        pairs = zip(pairwise(cuts), gaps, strict=True)
        inner = [
            special.log_expit(high) + special.log_expit(-low) + np.log(-np.expm1(-gap)) for (low, high), gap in pairs
        ]
        return [special.log_expit(cuts[0]), *inner, special.log_expit(-cuts[-1])], np.zeros_like(cuts[0])

    def derivatives(self, *arguments: Array) -> Derivatives:
        """Each link moves all the cuts from its own on, so the derivatives by the cuts are summed from the last."""
        shares, (gaps, cuts) = arguments[: self.levels], _gaps_and_cuts(arguments[self.levels :])
        pulls, bends = [np.zeros(())], [np.zeros(())]
        for cut, (below, above) in reversed(list(zip(cuts, pairwise(shares), strict=True))):
            chance, rest = special.expit(cut), special.expit(-cut)
            pulls.insert(0, pulls[0] + below * rest - above * chance)
            bends.insert(0, bends[0] + (below + above) * chance * rest)
        slopes = [-np.ones(()), *gaps]
        gradient = [slope * pull for slope, pull in zip(slopes, pulls, strict=False)]
        curvature = [[one * other * bends[max(i, j)] for j, other in enumerate(slopes)] for i, one in enumerate(slopes)]
        for j, gap in enumerate(gaps, 1):
            narrowness = 1 / special.exprel(gap)
            curvature[j][j] = curvature[j][j] - gradient[j] - shares[j] * narrowness * (1 - narrowness - gap)
            gradient[j] = gradient[j] + shares[j] * narrowness
        return gradient, curvature

    def maximise(self, *shares: Array) -> dict[str, Array]:
        stacked = np.maximum(np.stack(shares, -1), _RAREST)
        return {"cuts": np.log(stacked.cumsum(-1)[..., :-1] / stacked[..., ::-1].cumsum(-1)[..., -2::-1])}

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        return self.maximise(*((shares * is_level).sum(0) + 0.5 / len(y) for is_level in self.statistics(y)))

    def sample(self, random: np.random.Generator, cuts: Array) -> Array:
        return np.asarray((random.logistic(size=(*cuts.shape[:-1], 1)) > cuts).sum(-1), float)

    def cdf(self, y: Array, cuts: Array) -> Array:
        return np.asarray((self._probabilities(cuts) * (np.arange(self.levels) <= np.expand_dims(y, -1))).sum(-1))

    def moments(self, cuts: Array) -> tuple[Array, Array]:
        """Of the level's number."""
        probabilities, levels = self._probabilities(cuts), np.arange(self.levels)
        mean = probabilities @ levels
        return mean, (probabilities * (levels - np.expand_dims(mean, -1)) ** 2).sum(-1)

    def _probabilities(self, cuts: Array) -> Array:
        return np.diff(special.expit(cuts), prepend=0.0, append=1.0)


def _gaps_and_cuts(links: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    gaps = [np.exp(link) for link in links[1:]]
    return gaps, list(accumulate(gaps, initial=-links[0]))
