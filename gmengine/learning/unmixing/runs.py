"""The starts and the runs of a graph that can be unmixed."""

from functools import cached_property, partial

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import GraphError, listing
from gmengine.graph.structure import Values
from gmengine.inference.exact.change_of_variables import Unmixing
from gmengine.inference.solution import Solver
from gmengine.inference.statistics import Statistics
from gmengine.learning.likelihood import LogLikelihood, Point
from gmengine.learning.maximise import Maximiser
from gmengine.learning.rows import Each, Rows
from gmengine.learning.run import GradientRun, Run
from gmengine.learning.unmixing.relative import RelativeLikelihood, Unmixer, White, scaled_start
from gmengine.learning.unmixing.whitening import whitened
from gmengine.planning.plan import Plan
from gmengine.rewrites.source_density import SourceDensity

_EDGE = 7.0  # standard deviations; g there is as good as the end of its range
_GUESSING_ITERATIONS = 200
_SMOOTHED = (
    "A source's density has an edge or a spike, so the fit maximised a smooth stand-in for it, and was then moved "
    "inside the edges. Its likelihood is exact, but may be short of the maximum."
)


class Mixing:
    """The weights and the bias that mix the sources. Free ones are learnt as an unmixing of the whitened rows."""

    def __init__(self, plan: Plan, rows: Rows, accelerate: bool) -> None:
        like, structure = Unmixing(plan, rows.evidence), plan.structure
        self.structure, self.family, self.sources, self.spans = structure, like.family, like.sources, like.spans
        self.rows, self.accelerate = rows, accelerate
        self.weights = [structure.slots[key] for key in like.family.weight_keys]
        self.bias = structure.slots[like.family.key("bias")]
        self.centre = (
            rows.scales[like.family.name].mean
            if self.bias.wholly_learnt or self.bias.start is None
            else self.bias.start
        )

    @cached_property
    def white(self) -> tuple[Each[White], Array, float]:
        return whitened(self.rows, self.family, self.centre, len(self.sources.each))

    @property
    def is_free(self) -> bool:
        learnt = [*self.weights, self.bias] if self.bias.learnt else self.weights
        return all(self.structure.is_unconstrained(slot.key) for slot in learnt)

    def start(self, attempt: int, random: np.random.Generator) -> Values | None:
        """The user's weights or else the principal components, and then random turns of those."""
        values, count = self.structure.known_values(), len(self.sources.each)
        values[self.bias.key] = self.centre if self.bias.start is None else self.bias.start
        is_masked = not all(slot.wholly_learnt and len(self.structure.ties[slot.tie]) == 1 for slot in self.weights)
        if all(slot.key in values for slot in self.weights) and (is_masked or not attempt):
            return None if attempt else values
        if is_masked:
            raise GraphError(
                f"{listing(self.family.weight_keys)} are constrained, so each needs a start. Give them one."
            )
        means = {slot.key: getattr(slot.parameter.prior, "mean", 0.0) + np.zeros(slot.shape) for slot in self.weights}
        if not attempt and np.linalg.matrix_rank(np.hstack(list(means.values()))) == count:
            return values | means
        turn = np.linalg.qr(random.standard_normal((count, count)))[0] if attempt else np.eye(count)
        unmixing = scaled_start(self.sources, turn, self.bias.learnt)
        if self.is_free:
            return self.values_of(unmixing)
        unmixer = self.unmixer(unmixing)
        unmixer.advance(_GUESSING_ITERATIONS, 1e-9)
        return values | {key: self.values_of(unmixer.unmixing)[key] for key in self.family.weight_keys}

    def run(self, solver: Solver, maximiser: Maximiser, start: Values) -> Run:
        likelihood = LogLikelihood(solver, maximiser)
        return UnmixingRun(likelihood, self, start) if self.is_free else GradientRun(likelihood, start)

    def unmixer(self, unmixing: Array) -> Unmixer:
        return Unmixer(RelativeLikelihood(self.white[0], self.sources, self.bias.learnt), unmixing, self.accelerate)

    def values_of(self, unmixing: Array) -> Values:
        mixing = self.white[1] @ np.linalg.inv(unmixing[:, :-1])
        weights = {key: mixing[:, span] for key, span in zip(self.family.weight_keys, self.spans.values(), strict=True)}
        return {**self.structure.known_values(), **weights, self.bias.key: self.centre - mixing @ unmixing[:, -1]}

    def unmixing_of(self, values: Values) -> Array:
        mixing = np.hstack([values[key] for key in self.family.weight_keys])
        units = (
            np.linalg.norm(self.white[1], axis=1, keepdims=True) if len(mixing) == mixing.shape[1] else np.ones((1, 1))
        )
        square = np.linalg.pinv(np.linalg.lstsq(self.white[1] / units, mixing / units)[0])
        return np.column_stack(
            [square, np.linalg.lstsq(mixing / units, (self.centre - values[self.bias.key])[:, None] / units)[0]]
        )


class UnmixingRun(Run):
    """With fewer sources than columns, it works within the principal subspace, where no step changes the cost."""

    def __init__(self, likelihood: LogLikelihood, mixing: Mixing, start: Values) -> None:
        self.mixing, self.unmixer = mixing, mixing.unmixer(mixing.unmixing_of(start))
        self._log_volume = np.linalg.slogdet(np.linalg.qr(mixing.white[1], "r"))[1]
        super().__init__(likelihood, self.next_point())
        self.small_gains = self.unmixer.small_gains
        self.shortfall = None if all(source.is_regular for source in mixing.sources.each) else _SMOOTHED

    @property
    def shown_history(self) -> list[float]:
        return (
            [self.mixing.rows.weight * self.mixing.white[2]] * len(self.history)
            if self.solver.limited
            else self.history
        )

    def next_point(self) -> Point:
        total = self.mixing.rows.weight * (self.unmixer.here.value - self._log_volume)
        return Point(self.mixing.values_of(self.unmixer.unmixing), total, Statistics())

    def iterate(self, least_gain: float) -> bool:
        has_moved, rows = self.unmixer.iterate(), self.mixing.rows.weight
        self.point = self.next_point()
        self.history = [rows * (mean - self._log_volume) for mean in self.unmixer.history]
        self.is_stuck, self.likelihood.e_steps = self.unmixer.is_stuck, self.unmixer.objective.passes
        return has_moved

    def finish(self, to_its_end: bool) -> None:
        mixing, sources, unmixing = self.mixing, self.unmixer.objective.sources.each, self.unmixer.unmixing
        self.nonlinearities = {
            name: tuple(source.link for source in sources[span]) for name, span in mixing.spans.items()
        }
        if self.shortfall:
            ends = np.vstack(list(mixing.white[0](partial(_extremes, unmixing))))
            for row, source, values in zip(unmixing, sources, ends.T, strict=True):
                _fit_inside(row, source, values.min(), values.max(), mixing.bias.learnt)
            self.point = Point(mixing.values_of(unmixing), self.point.objective, Statistics())


def _extremes(unmixing: Array, block: White) -> Array:
    values = unmixing @ block[0]
    return np.array([values.min(1), values.max(1)])


def _fit_inside(row: Array, source: SourceDensity, least: float, most: float, moves_bias: bool) -> None:
    """Shrink, and if need be shift, one row of the unmixing until the source lies within its range."""
    low, high = np.sort(source.g(np.array([-_EDGE, _EDGE])))
    if low < least and most < high:
        return
    if moves_bias:
        scale = min(1.0, (high - low) / (most - least)) * (1 - 1e-9)
        row *= scale
        row[-1] += np.clip(0.0, low - scale * least, high - scale * most) * (1 + 1e-9)
    else:
        row *= min(low / least if least < low else 1.0, high / most if most > high else 1.0) * (1 - 1e-9)
