"""Maximum likelihood for the weights that unmix independent sources.

Each step is relative, sources ← (I + E) sources + e, so it does not depend on how they were mixed. The steps are
L-BFGS, preconditioned by the curvature that independent sources would have (Ablin, Cardoso and Gramfort), or else
the covariant gradient rule, E ∝ I - pull(x) x'.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from gmengine.arrays import Array
from gmengine.graph.links import AUTO, HEAVY, LIGHT, Nonlinearity
from gmengine.inference.exact.change_of_variables import SourceDensities
from gmengine.learning.rows import Each
from gmengine.optimise.objective import Evaluation, Objective
from gmengine.optimise.quasi_newton import QuasiNewton, Slope
from gmengine.rewrites.source_density import SourceDensity
from gmengine.threads import in_cache

_LEAST_CURVATURE = 1e-2
_CHOOSING_ITERATIONS = 60  # after these the tails stay as they are, so that they cannot swap for ever


White = tuple[Array, Array]  # (sources + 1, rows) with about unit covariance and a row of ones below; their weights


@dataclass(frozen=True)
class _Means:
    """Means over the rows, of the sources x with a one below."""

    unmixing: Array  # (sources, sources + 1)
    pulls: Array  # pull(x) x'
    bends: Array  # pull'(x) (x²)'
    stability: Array  # of the heavy-tailed rule, for each source whose tails are being chosen


def _second_moments(block: White) -> Array:
    return (block[0] * block[1]) @ block[0].T


def _sums(sources: SourceDensities, unmixing: Array, standardising: Array, block: White) -> tuple[Array, ...]:
    parts = in_cache(
        lambda chunk: _few_sums(sources, unmixing, standardising, block[0][:, chunk], block[1][chunk]),
        len(block[1]),
        len(block[0]),
        least=8 * len(block[0]),
    )
    return _added(parts)


def _added(parts: Iterable[tuple[Array, ...]]) -> tuple[Array, ...]:
    return reduce(lambda ours, theirs: tuple(map(np.add, ours, theirs)), parts)


def _few_sums(
    sources: SourceDensities, unmixing: Array, standardising: Array, data: Array, weights: Array
) -> tuple[Array, ...]:
    values = np.empty(data.shape)
    np.matmul(unmixing, data, out=values[:-1])
    values[-1] = 1.0
    logs, pulls, bends = sources.terms(
        values[:-1], lambda source, x: source.terms(x) if source.is_regular else source.smoothed_terms(x)
    )
    tanh = np.tanh(standard := standardising @ data)
    stability = (1 - tanh * (tanh + standard)) @ weights
    return (logs @ weights).sum(), (pulls * weights) @ values.T, (bends * weights) @ (values**2).T, stability


class RelativeLikelihood(Objective):
    """The mean log-likelihood of white rows. `each` applies a function to each block, and their weights sum to 1.

    A move is the matrix [E, e], flattened. So it has meaning only from a given point, and every point's vector is zero.
    """

    has_cheap_gradient = False  # it is, but a relative step is of about the right length

    def __init__(self, each: Each[White], sources: SourceDensities, moves_bias: bool) -> None:
        self.each, self.sources, self.moves_bias, self.passes = each, sources, moves_bias, 0
        self.adaptive = [number for number, source in enumerate(sources.each) if source.link.name == AUTO]
        self._moments = reduce(np.add, each(_second_moments)) if self.adaptive else np.eye(len(sources.each) + 1)

    def evaluate(self, vector: Array) -> Evaluation:
        """At an unmixing matrix."""
        unmixing, self.passes = vector.reshape(len(self.sources.each), -1), self.passes + 1
        centred = unmixing[self.adaptive]
        centred[:, -1] -= centred @ self._moments[-1]
        standardising = centred / np.sqrt(((centred @ self._moments) * centred).sum(1, keepdims=True))
        logs, *others = _added(self.each(partial(_sums, self.sources, unmixing, standardising)))
        value = float(logs + np.linalg.slogdet(unmixing[:, :-1])[1])
        return Evaluation(np.zeros(unmixing.size), value, _Means(unmixing, *others))

    def moved(self, at: Evaluation, move: Array) -> Evaluation:
        unmixing, relative = at.detail.unmixing, move.reshape(at.detail.unmixing.shape)
        change = relative[:, :-1] @ unmixing
        change[:, -1] += relative[:, -1]
        return self.evaluate(unmixing + change)

    def gradient(self, at: Evaluation) -> Array:
        gradient = np.eye(*at.detail.unmixing.shape) - at.detail.pulls
        gradient[:, -1] *= self.moves_bias
        return np.ravel(gradient)

    def precondition(self, at: Evaluation, gradient: Array) -> Array:
        """E[i, j] is coupled to E[j, i] alone, by the 2 × 2 block [[h[i, j], 1], [1, h[j, i]]]."""
        bends, gradient = at.detail.bends, gradient.reshape(at.detail.bends.shape)
        paired, square = bends[:, :-1], gradient[:, :-1]
        lowest = (paired + paired.T - np.sqrt((paired - paired.T) ** 2 + 4)) / 2
        lifted = paired + np.maximum(_LEAST_CURVATURE - lowest, 0.0)
        step = (lifted.T * square - square.T) / (lifted * lifted.T - 1)
        np.fill_diagonal(step, np.diagonal(square) / (np.diagonal(paired) + 1))
        return np.column_stack([step, gradient[:, -1] / np.maximum(bends[:, -1], _LEAST_CURVATURE)]).ravel()


class Unmixer(QuasiNewton):
    """It also chooses each source's tails. A new choice is a new model, so `history` starts again there."""

    objective: RelativeLikelihood
    small_gains, shortening = 2, 2.0

    def __init__(self, objective: RelativeLikelihood, start: Array, accelerate: bool = True) -> None:
        super().__init__(objective, objective.evaluate(start))
        self._accelerate, self._iterations, self._rate = accelerate, 0, 0.5

    @property
    def unmixing(self) -> Array:
        return np.array(self.here.detail.unmixing)

    def iterate(self, least_gain: float = 0.0) -> bool:
        self._iterations += 1
        if self._iterations > _CHOOSING_ITERATIONS:
            self.objective.adaptive = []
        if self.objective.adaptive:
            self._choose_tails()
        if has_moved := super().iterate():
            self._rate *= 1.5 * self.length
        return has_moved

    def _direction(self, slope: Slope) -> Array:
        return super()._direction(slope) if self._accelerate else 1.5 * self._rate * slope.gradient

    def _choose_tails(self) -> None:
        """By the sign of the condition under which the heavy-tailed rule is stable (Lee, Girolami and Sejnowski)."""
        objective, each = self.objective, list(self.objective.sources.each)
        for number, heavy in zip(objective.adaptive, self.here.detail.stability > 0, strict=True):
            each[number] = replace(each[number], link=Nonlinearity(HEAVY if heavy else LIGHT, True))
        if tuple(each) != objective.sources.each:
            objective.sources = SourceDensities(tuple(each))
            self.restart(objective.evaluate(self.unmixing))


def scaled_start(sources: SourceDensities, turn: Array, moves_bias: bool) -> Array:
    """An unmixing of white data that gives each source about its own centre and spread."""
    low, centre, high = np.array([source.g(np.array([-1.0, 0.0, 1.0])) for source in sources.each]).T
    return np.column_stack([turn * (np.abs(high - low) / 2)[:, None], centre * moves_bias])


def independent_scores(scores: Array, weights: Array, each: list[SourceDensity]) -> tuple[Array, SourceDensities]:
    """The linear image of `(rows, sources)` that is most like these sources. Also the tails that were chosen."""
    centred = scores - weights @ scores / weights.sum()
    sizes, directions = np.linalg.eigh((centred.T * weights) @ centred / weights.sum())
    white = (centred @ (directions / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1])))).T
    sources = SourceDensities(tuple(each))
    block = np.vstack([white, np.ones(len(weights))]), weights / weights.sum()
    objective = RelativeLikelihood(lambda work: [work(block)], sources, True)
    unmixer = Unmixer(objective, scaled_start(sources, np.eye(len(each)), True))
    unmixer.advance(100, 5e-7)
    return (unmixer.unmixing @ block[0]).T, objective.sources
