"""Where the data are a noiseless linear image of nonlinear roots, those are found by inverting the weights:
classic independent component analysis.

The likelihood is then exact, by change of variables. With more columns than sources there is no density, and the
sources are the limit of their posterior: the least-squares ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gmengine import memory
from gmengine.arrays import Array, Ints, consecutive
from gmengine.data.evidence import Evidence
from gmengine.errors import GraphError, listing
from gmengine.families.gaussian import Detail
from gmengine.graph.structure import Family, Structure, Values
from gmengine.inference.boundary import BoundaryMessage
from gmengine.inference.exact.engine import impossible_in
from gmengine.inference.solution import Goal, Mixtures, Solution, Solver
from gmengine.inference.statistics import Statistics
from gmengine.planning.plan import Plan
from gmengine.planning.visibility import Visibility
from gmengine.rewrites.nonlinear import independent_entries, lowered, uses_mixtures
from gmengine.rewrites.source_density import SourceDensity, Terms
from gmengine.threads import in_cache


@lru_cache(maxsize=16)
def mixed_node(structure: Structure) -> Family | None:
    """The noiseless node that all the others are the nonlinear, invertible sources of, if there is one."""
    others = [family for family in structure.families.values() if family.name not in structure.nonlinear]
    if not structure.nonlinear or len(others) != 1 or structure.temporal or structure.by_row or structure.variables:
        return None
    if (family := others[0]).functions or family.node.angles:
        return None
    noise = structure.slots.get(family.key("noise"))
    if (
        noise is None
        or noise.start is None
        or noise.start.any()
        or noise.learnt
        or len(family.parents) < len(structure.nonlinear)
    ):
        return None
    if family.node.dim < sum(structure.sizes(family.parents)) or not all(
        independent_entries(structure, n) for n in structure.nonlinear
    ):
        return None
    return family if all(source.is_invertible for source in sources_of(structure, family)) else None


def can_unmix(structure: Structure, visibility: Visibility) -> bool:
    family = mixed_node(structure)
    return family is not None and visibility.seen == {family.name} and family.name not in visibility.gappy


def prepared(evidence: Evidence, method: str) -> Evidence:
    """Nonlinear nodes stay as they are only where they can be unmixed."""
    structure = evidence.structure
    keeps = not structure.nonlinear or (method in ("auto", "exact") and can_unmix(structure, Visibility.of(evidence)))
    return (
        evidence
        if keeps and not (structure.by_row or structure.functions)
        else lowered(evidence, uses_mixtures(method))
    )


def sources_of(structure: Structure, family: Family) -> list[SourceDensity]:
    return [
        SourceDensity(ref.name, link, *moments)
        for ref in family.parents
        for link, moments in zip(
            structure.nodes[ref.name].links, independent_entries(structure, ref.name) or (), strict=True
        )
    ]


@dataclass(frozen=True)
class SourceDensities:
    """Several, with those that are alike evaluated together."""

    each: tuple[SourceDensity, ...]

    @cached_property
    def _rows(self) -> dict[SourceDensity, list[int]]:
        rows: dict[SourceDensity, list[int]] = {}
        for row, source in enumerate(self.each):
            rows.setdefault(source, []).append(row)
        return rows

    def terms(self, x: Array, of: Callable[[SourceDensity, Array], Terms] = SourceDensity.terms) -> Terms:
        """`x` is `(sources, rows)`."""
        if len(self._rows) == 1:
            return of(self.each[0], x)
        terms = np.empty((3, *x.shape))
        for source, rows in self._rows.items():
            terms[:, rows] = of(source, x[rows])
        return terms[0], terms[1], terms[2]


class Unmixing(Solver):
    def __init__(self, plan: Plan, evidence: Evidence) -> None:
        self.plan, self.evidence, family = plan, evidence, mixed_node(plan.structure)
        assert family is not None
        self.family, self.data = family, evidence.seen[family.name].values
        self.limited = (family.name,) if family.node.dim > sum(plan.structure.sizes(family.parents)) else ()
        self.sources = SourceDensities(tuple(sources_of(plan.structure, family)))
        self.spans = dict(
            zip((ref.name for ref in family.parents), consecutive(plan.structure.sizes(family.parents)), strict=True)
        )

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> "Unmixed":
        solution = Unmixed(self, values)
        if solution.cost is None and solution.objective == -np.inf:
            raise impossible_in(self.evidence, int(solution.terms.argmin()))
        return solution

    def best_states(self, values: Values) -> dict[str, Ints]:
        return {}


class Unmixed(Solution):
    def __init__(self, solver: Unmixing, given: Values) -> None:
        weights, bias = np.hstack([given[key] for key in solver.family.weight_keys]), given[solver.family.key("bias")]
        self._weights, self._bias = weights, bias
        self.solver, self.plan, square = solver, solver.plan, weights.shape[0] == weights.shape[1]
        lengths = np.linalg.norm(weights, axis=1) if square else np.ones(len(weights))  # so that units do not matter
        left, sizes, right = np.linalg.svd(weights / np.where(lengths > 0, lengths, 1.0)[:, None], full_matrices=False)
        if not sizes[-1] > 1e-13 * sizes[0]:
            raise GraphError(
                f"The columns of {listing(solver.family.weight_keys)} are linearly dependent, so the noiseless "
                f"{solver.family.name!r} does not determine its sources. Use fewer sources, or give it some noise."
            )
        self.unmixing = left / lengths[:, None] / sizes @ right  # transposed
        rows, log_volume = len(solver.data), np.log(sizes).sum() + np.log(lengths).sum()
        self.values, self.terms, errors = memory.empty(len(sizes), rows).T, memory.empty(rows), np.empty(rows)

        def unmix(chunk: slice) -> None:
            centred = np.subtract(solver.data[chunk].T, bias[:, None], order="C")
            self.values[chunk] = (values := self.unmixing.T @ centred).T
            self.terms[chunk] = solver.sources.terms(values)[0].sum(0) - log_volume
            if not square:
                centred -= weights @ values
                errors[chunk] = np.einsum("ij,ij->j", centred, centred)

        in_cache(unmix, *solver.data.shape)
        if not square:
            self.cost = self._total(errors)

    def statistics(self) -> Statistics:
        """There is only the gradient: of log |det A⁻¹| + Σ log p(A⁻¹ (y - b)), or of minus the cost."""
        solver, weights = self.solver, 1.0 if self.solver.evidence.weights is None else self.solver.evidence.weights
        if self.cost is None:
            pulls = solver.sources.terms(self.values.T, SourceDensity.rounded_terms)[1] * weights
            by_weights = self.unmixing @ (pulls @ self.values - solver.evidence.total_weight * np.eye(len(pulls)))
            by_bias = self.unmixing @ pulls.sum(1)
        else:
            pulls = 2 * (solver.data - self._bias - self.values @ self._weights.T).T * weights
            by_weights, by_bias = pulls @ self.values, pulls.sum(1)
        parts = zip(solver.family.weight_keys, solver.spans.values(), strict=True)
        return Statistics(
            gradient={key: by_weights[:, span] for key, span in parts} | {solver.family.key("bias"): by_bias}
        )

    def _total(self, terms: Array) -> float:
        weights = self.solver.evidence.weights
        return float(terms.sum() if weights is None else weights @ terms)

    @property
    def objective(self) -> float:
        return self._total(self.terms) if self.cost is None else -self.cost

    def row_log_likelihood(self) -> Array | None:
        return self.terms if self.cost is None else None

    def outgoing_messages(self) -> list[BoundaryMessage]:
        return []

    def probabilities(self, name: str) -> Array:
        raise NotImplementedError

    def mixtures(self, name: str) -> Mixtures | None:
        return self.one_normal(name)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        mean = np.array(
            self.values[:, self.solver.spans[name]] if name in self.solver.spans else self.solver.data, order="C"
        )
        return mean, None if detail == "mean" else np.zeros(
            (*mean.shape, mean.shape[1]) if detail == "cov" else mean.shape
        )
