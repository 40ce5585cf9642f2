"""What is not linear in a graph, each with the way in which it is made so about a point."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gmengine.arrays import Array, Mask, as_diagonals, consecutive, diagonals, wrapped
from gmengine.data.evidence import Evidence
from gmengine.errors import GraphError
from gmengine.families.cases import Cases
from gmengine.families.gaussian import Detail
from gmengine.families.regression import Regression
from gmengine.graph.links import apply_links
from gmengine.graph.structure import Family, Values
from gmengine.inference.approximate.known_arguments import Arguments, known_arguments
from gmengine.inference.approximate.linearisation import Line, times
from gmengine.inference.approximate.tilting import StandInPotential, tilted
from gmengine.inference.solution import Solution
from gmengine.kernels.batched import apply
from gmengine.parameters.forms import as_variances
from gmengine.planning.plan import Plan

_HALVINGS = 100
_MOST_TILTED = 2  # entries of an argument; with more, there are too few points along each to see a skew
_WIDEST_START = 1.0  # a first guess much wider than this can put g far outside what the data allow
_VAGUE = 1e4  # times a variance


class About(NamedTuple):
    """The belief in a function's argument under which it is linearised, in each row and block."""

    mean: Array  # (rows, blocks, D)
    cov: Array  # (rows, blocks, D, D)

    @property
    def spread(self) -> Array:
        return np.sqrt(np.maximum(diagonals(self.cov), 0.0))

    def distance(self, new: "About") -> Array:
        """`(rows, ...)`, in standard deviations."""
        scale = np.maximum(self.spread, new.spread) + 1e-7 * np.abs(new.mean) + 1e-100
        return np.hstack([(new.mean - self.mean) / scale, (new.spread - self.spread) / scale]).reshape(len(scale), -1)


class StandIn(ABC):
    def __init__(self, plan: Plan, evidence: Evidence, family: Family) -> None:
        self.plan, self.evidence, self.family = plan, evidence, family

    @abstractmethod
    def guess(self, values: Values, before: About | None) -> About | None:
        """Given each sequence's row `before` these, if any. None where it takes a pass of inference to tell."""

    @abstractmethod
    def install(self, values: dict[str, Array], about: About | None, silent: bool = False) -> None:
        """Put what the engine reads of it into the values. If it is `silent`, readings say nothing of its argument."""

    @abstractmethod
    def posterior(self, solution: Solution, values: Values) -> About: ...

    def predicted(self, solution: Solution, values: Values, guess: About | None) -> About:
        """From a pass in which it was silent."""
        return self.posterior(solution, values)

    def stepped(self, values: Values, old: About, new: About, step: Array) -> About:
        return new

    def tilt(self, solution: Solution, values: dict[str, Array], step: float) -> tuple[Array | float, float]:
        """Each row's correction of the likelihood, and how far the solution is from the tilted moments. The values get
        a potential that is a `step` nearer to those."""
        return 0.0, 0.0


class FunctionStandIn(StandIn):
    """A function whose result is a node. Its *blocks* are parts that share no argument."""

    @abstractmethod
    def function(self, values: Values, arguments: Array, finite: bool = True) -> Array: ...

    @abstractmethod
    def put(self, values: dict[str, Array], line: Line, site: Array | None) -> None: ...

    @abstractmethod
    def in_blocks(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """From the moments of the family's hidden variables."""

    def line(self, values: Values, about: About) -> Line:
        return Line.through(lambda arguments: self.function(values, arguments), *about)

    def stepped(self, values: Values, old: About, new: About, step: Array) -> About:
        """The move is halved wherever the function would rise far more than its line promised, as exp and cube do."""
        line, move = self._latest.line, step[:, None] * (new.mean - old.mean)
        start, is_level = self.function(values, old.mean[None], False)[0], ~line.slope.any(-1)
        allowed = times(np.abs(line.slope), np.abs(move) + old.spread) + np.sqrt(diagonals(line.leftover))
        for _ in range(_HALVINGS):
            with np.errstate(all="ignore"):
                rise = self._rise(self.function(values, (old.mean + move)[None], False)[0] - start)
                far = (~(rise <= 3 * allowed + 1e-9 * np.abs(start)) & ~is_level).any(-1, keepdims=True)
            if not far.any():
                break
            move = np.where(far, move / 2, move)
        return About(old.mean + move, old.cov + step[:, None, None] * (new.cov - old.cov))

    def _rise(self, change: Array) -> Array:
        return np.abs(change)

    def tilt(self, solution: Solution, values: dict[str, Array], step: float) -> tuple[Array | float, float]:
        line = self._latest.line
        if self.family.name not in self.plan.hidden or line.slope.shape[-1] > _MOST_TILTED or not line.leftover.any():
            return 0.0, 0.0
        mean, cov = self.in_blocks(*solution.family_moments(self.family.name))
        if not np.isfinite(cov).all():
            return 0.0, 0.0
        with np.errstate(all="ignore"):
            tilt = tilted(lambda arguments: self._near_line(values, arguments), self._latest, mean, cov, step)
        self._install(values, tilt.potential)
        return tilt.log_normaliser.sum(1), tilt.distance

    def _near_line(self, values: Values, arguments: Array) -> Array:
        return self.function(values, arguments)

    def _install(self, values: dict[str, Array], potential: StandInPotential) -> None:
        self._latest = potential
        self.put(values, potential.line, potential.site)


class Entrywise(FunctionStandIn):
    """The function g of a nonlinear node. Each entry is a block."""

    _known: Arguments | None = None

    def function(self, values: Values, arguments: Array, finite: bool = True) -> Array:
        return apply_links(self.family.name, self.family.node.links, arguments[..., 0], finite)[..., None]

    def guess(self, values: Values, before: About | None) -> About:
        structure, family = self.plan.structure, self.family
        bias, noise = (structure.slots[f"{family.name}.{part}"] for part in ("bias", "noise"))
        shape, has_parents = (self.evidence.rows, family.node.dim), structure.families[family.parents[0].name].parents
        mean = values[bias.key].reshape(-1, shape[1]).mean(0)
        variances = as_variances(values[noise.key], noise.form, shape[1]).reshape(-1, shape[1]).mean(0)
        variances = np.maximum(variances, _WIDEST_START if has_parents else 0.0)
        if family.name in self.evidence.seen and self._known is None:
            self._known = known_arguments(family.node, self.evidence, mean, np.sqrt(variances))
        return self._about(np.broadcast_to(mean, shape), np.broadcast_to(variances, shape))

    def _about(self, mean: Array, variances: Array) -> About:
        if known := self._known:
            mean, variances = np.where(known.known, known.values, mean), variances * ~known.known
        return About(mean[..., None], np.maximum(variances, 0.0)[..., None, None])

    def install(self, values: dict[str, Array], about: About | None, silent: bool = False) -> None:
        assert about is not None
        line = self.line(values, about)
        line = line.level(*about) if silent else line
        if known := self._known:
            where = known.known[..., None, None]
            offset, slope = known.offset[..., None], known.slope[..., None, None]
            line = Line(
                np.where(where[..., 0], offset, line.offset), np.where(where, slope, line.slope), line.leftover * ~where
            )
        self._install(values, StandInPotential(line))

    def put(self, values: dict[str, Array], line: Line, site: Array | None) -> None:
        key = self.family.key
        values[key("line")] = np.concatenate([line.offset, as_diagonals(line.slope[..., 0, 0])], axis=2)
        values[key("leftover")] = line.leftover[..., 0, 0]
        if site is not None:
            values[key("site")] = np.concatenate([as_diagonals(site[..., 0, 0]), site[..., 1]], axis=2)

    def posterior(self, solution: Solution, values: Values) -> About:
        mean, variances = solution.moments(self.family.parents[0].name, "variance")
        assert variances is not None
        _require_determined(f"g in {self.family.name!r}", mean, variances)
        return self._about(mean, variances)

    def predicted(self, solution: Solution, values: Values, guess: About | None) -> About:
        mean, cov = self.posterior(solution, values)
        return About(mean, cov if guess is None else np.minimum(cov, guess.cov))

    def in_blocks(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        pairs = np.arange(mean.shape[1]).reshape(2, -1).T
        return mean[:, pairs], cov[:, pairs[:, :, None], pairs[:, None, :]]

    def moments(self, solution: Solution, detail: Detail) -> tuple[Array, Array]:
        """Of g itself under the argument's posterior, which keeps them in g's range."""
        mean, cov = solution.moments(self.family.parents[0].name, "cov" if detail == "cov" else "variance")
        assert cov is not None
        variances = diagonals(cov) if detail == "cov" else cov
        line = self.line({}, About(mean[..., None], variances[..., None, None]))
        slope, leftover = line.slope[..., 0, 0], line.leftover[..., 0, 0]
        if detail == "cov":
            cov = cov * slope[:, :, None] * slope[:, None, :] + as_diagonals(leftover)
        else:
            cov = cov * slope**2 + leftover
        column = self.evidence.column(self.family.node.lag(0))
        gaps = column.mask()
        both = gaps[:, :, None] & gaps[:, None] if detail == "cov" else gaps
        return np.where(gaps, line.at(mean[..., None])[..., 0], column.values), cov * both


class EdgeFunction(FunctionStandIn):
    """The function on an edge: one block, whose argument is its hidden parents end to end."""

    def __init__(self, plan: Plan, evidence: Evidence, family: Family) -> None:
        super().__init__(plan, evidence, family)
        assert family.computes is not None
        hidden, first_rows = plan.gaussian_parents(family), evidence.first_rows(family)
        self.edge, self.child = family.computes, plan.structure.families[family.computes.child]
        self._spans = dict(zip(hidden, consecutive(plan.structure.sizes(hidden)), strict=True))
        self._regression, self._size = Regression(plan.structure, family), sum(plan.structure.sizes(hidden))
        self._used: Mask = np.ones(evidence.rows, bool) if first_rows is None else ~first_rows
        self._rows = slice(None) if first_rows is None else np.flatnonzero(self._used)
        self._angles = list(self.child.node.angles)

    def function(self, values: Values, arguments: Array, finite: bool = True) -> Array:
        """It is not called in the child's first rows. An angle is continued from the point in the middle."""
        hidden, column = arguments[:, self._rows, 0], self.evidence.column
        given = [
            hidden[..., self._spans[ref]] if ref in self._spans else column(ref).values[self._rows]
            for ref in self.edge.parents
        ]
        results = np.zeros((*arguments.shape[:-1], self.edge.dim))
        results[:, self._rows, 0] = self.edge(given, values, finite)
        if angles := self._angles:
            middle = results[len(results) // 2][..., angles]
            results[..., angles] = middle + wrapped(results[..., angles] - middle)
        return results

    def _rise(self, change: Array) -> Array:
        change[..., self._angles] = wrapped(change[..., self._angles])
        return np.abs(change)

    def _near_line(self, values: Values, arguments: Array) -> Array:
        results = self.function(values, arguments)
        if angles := self._angles:
            expected = self._latest.line.at(arguments)[..., angles]
            results[..., angles] = expected + wrapped(results[..., angles] - expected)
        return results

    def guess(self, values: Values, before: About | None) -> About | None:
        return before and About(*(part[self.evidence.sequence_of] for part in before))

    def install(self, values: dict[str, Array], about: About | None, silent: bool = False) -> None:
        shape = self.evidence.rows, 1, self.edge.dim
        if about is None:
            line = Line(np.zeros(shape), np.zeros((*shape, self._size)), self._vague(values) + np.zeros((*shape, 1)))
        else:
            line = self.line(values, about)
            values[self.family.key("centre")] = line.at(about.mean)[:, 0]
            if silent and self.child.name in self.evidence.seen:
                line = Line(line.at(about.mean), 0 * line.slope, line.leftover + self._vague(values))
        self._install(values, StandInPotential(line))

    def _vague(self, values: Values) -> Array:
        child, dim = self.child, self.edge.dim
        if child.node.kind != "gaussian":
            return np.eye(dim)
        noise = self.plan.structure.slots[child.key("noise")]
        size = as_variances(values[noise.key], noise.form, dim).reshape(-1, dim).max(0)
        size = size + (self.evidence.column(child.node.lag(0)).values ** 2).max(0)
        return np.diag(np.where(size > 0, size, 1.0) * _VAGUE ** (child.name in self.evidence.seen))

    def put(self, values: dict[str, Array], line: Line, site: Array | None) -> None:
        coefficients, key = np.zeros((self.evidence.rows, self.edge.dim, self._regression.width)), self.family.key
        coefficients[:, :, self._regression.indices(tuple(self._spans), True)] = np.concatenate(
            [line.offset[:, 0, :, None], line.slope[:, 0]], axis=2
        )
        leftover = np.where(self._used[:, None, None], line.leftover[:, 0], np.eye(self.edge.dim))
        values[key("line")], values[key("leftover")] = coefficients, leftover if self.edge.dim > 1 else leftover[..., 0]
        if site is not None:
            values[key("site")] = site[:, 0]

    def posterior(self, solution: Solution, values: Values) -> About:
        mean, cov = self.in_blocks(*solution.family_moments(self.family.name))
        mean, cov = mean[..., : self._size], cov[..., : self._size, : self._size]
        _require_determined(f"the function on the edge {self.edge.key!r}", mean, cov)
        return About(mean, cov)

    def predicted(self, solution: Solution, values: Values, guess: About | None) -> About:
        about = self.posterior(solution, values)
        return about if guess is None else About(about.mean, guess.cov)

    def in_blocks(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        used = self._used[:, None, None]
        return np.where(used, mean[:, None], 0.0), np.where(used[..., None], cov[:, None], 0.0)


class Turns(StandIn):
    """Readings of angles, each moved by whole turns to where its hidden parents put it. It is `About` their part."""

    def __init__(self, plan: Plan, evidence: Evidence, family: Family) -> None:
        super().__init__(plan, evidence, family)
        hidden, nodes = plan.gaussian_parents(family), plan.structure.nodes
        self._functions = [ref for ref in hidden if plan.structure.families[ref.name].computes]
        self._linear = [ref for ref in hidden if ref not in self._functions]
        self._regression, cases = Regression(plan.structure, family), Cases(evidence, slice(None))
        self._variant = self._regression.variant_of(cases)
        known = tuple(ref for ref in family.parents if ref not in plan.scope(family.name) or nodes[ref.name].discrete)
        self._known = self._regression.indices(known, True), self._regression.regressors(cases, known)

    def _at(self, mean: Array) -> About:
        """A standard deviation of a radian makes its moves count as they matter."""
        return About(mean[..., None], np.ones((*mean.shape, 1, 1)))

    def guess(self, values: Values, before: About | None) -> About | None:
        return None if self._linear else self._at(np.zeros((self.evidence.rows, self.family.node.dim)))

    def install(self, values: dict[str, Array], about: About | None, silent: bool = False) -> None:
        families, noise = self.plan.structure.families, self.family.key("noise")
        centres = (values.get(families[ref.name].key("centre"), np.zeros(1)) for ref in self._functions)
        start = np.zeros((self.evidence.rows, self.family.node.dim)) if about is None else about.mean[..., 0]
        values[self.family.key("near")] = sum(centres, start)
        if self._linear and (silent or about is None):
            values[noise] = values[noise] * _VAGUE**3

    def posterior(self, solution: Solution, values: Values) -> About:
        coefficients, evidence = self._regression.coefficients(values), self.evidence
        total = np.zeros((evidence.rows, self.family.node.dim))
        for ref in self._linear:
            rows = np.maximum(np.arange(evidence.rows) - ref.lag, evidence.starts[evidence.sequence_of])
            weights = coefficients[:, :, self._regression.columns[ref]]
            total += apply(weights, self._variant, solution.moments(ref.name, "mean")[0][rows])
        return self._at(total * np.isin(np.arange(total.shape[1]), self.family.node.angles))

    def predicted(self, solution: Solution, values: Values, guess: About | None) -> About:
        """A prediction far ahead may be out by turns. Along a chain, the readings are taken to move by less than half
        of one from row to row."""
        near, evidence = self.posterior(solution, values).mean[..., 0], self.evidence
        column, (columns, known) = evidence.column(self.family.node.lag(0)), self._known
        if self._linear and not self._functions and self.plan.structure.longest_lag:
            errors = (
                column.values - near - apply(self._regression.coefficients(values)[..., columns], self._variant, known)
            )
            for entry in self.family.node.angles:
                present = np.flatnonzero(~column.mask()[:, entry])
                for rows in np.split(present, np.searchsorted(present, evidence.starts[1:-1])):
                    near[rows, entry] += np.unwrap(wrapped(errors[rows, entry]))
        return self._at(near)


def stand_in_for(plan: Plan, evidence: Evidence, family: Family) -> StandIn:
    return (EdgeFunction if family.computes else Entrywise if family.node.is_function else Turns)(
        plan, evidence, family
    )


def _require_determined(what: str, mean: Array, cov: Array) -> None:
    if not (np.isfinite(cov).all() and np.isfinite(mean).all()):
        raise GraphError(
            f"The argument of {what} is undetermined or overflows, so it cannot be linearised. Under a flat prior, "
            "give `initial` as (mean, cov)."
        )
