"""The cliques of one Gaussian part, with every variable's entries located in them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gmengine.arrays import Array, Ints, consecutive, group_codes
from gmengine.families.cases import Cases
from gmengine.families.gaussian_cases import GaussianCases
from gmengine.families.regression import Regression, Variants
from gmengine.graph.nodes import Ref
from gmengine.planning.junction import Clique
from gmengine.planning.plan import ContinuousPart, Plan
from gmengine.potentials.gaussian import Potential


class GaussianTree:
    def __init__(self, plan: Plan, part: ContinuousPart) -> None:
        self.plan, self.part, structure = plan, part, plan.structure
        self.regressions = {family.name: Regression(structure, family) for family in part.families}
        self.cliques = list(part.tree.cliques) if part.tree else [Clique((), (), None)]
        if part.interface:
            self.cliques[-1] = Clique(tuple(ref for ref in part.interface if ref.lag == 0), part.incoming, None)
        self._spans = [
            dict(zip(clique.variables, consecutive(structure.sizes(clique.variables)), strict=True))
            for clique in self.cliques
        ]
        self.has_flat = any(family.initial in ("given", "diffuse") for family in part.families)
        self._entries: dict[tuple[int, tuple[Ref, ...]], Ints] = {}
        self._homes: dict[tuple[Ref, ...], int] = {}

    def home(self, scope: tuple[Ref, ...]) -> int:
        if scope not in self._homes:
            self._homes[scope] = self.part.tree.home(scope) if self.part.tree else 0
        return self._homes[scope]

    def entries(self, clique: int, refs: tuple[Ref, ...]) -> Ints:
        if (clique, refs) not in self._entries:
            spans = [self._spans[clique][ref] for ref in refs]
            self._entries[clique, refs] = np.array(
                [i for span in spans for i in range(span.start, span.stop)], np.int64
            )
        return self._entries[clique, refs]

    def size(self, refs: Sequence[Ref]) -> int:
        return sum(self.plan.structure.sizes(refs))

    def lay_out(self, cases: Cases) -> dict[str, GaussianCases]:
        return {
            name: GaussianCases(regression, cases, self.plan.scope(name))
            for name, regression in self.regressions.items()
        }

    def carrying(self, cases: Cases) -> Iterator[tuple[Potential, tuple[Ref, ...]]]:
        """For each per-sequence variable b, the exact equation b = b[t-1] in every row but the first."""
        for ref in self.part.interface:
            if (node := self.plan.structure.nodes[ref.name]).is_carried:
                is_later = cases.spread(cases.evidence.position > 0)
                patterns = group_codes(is_later.astype(np.int64))
                exact = np.repeat(is_later[patterns.example, None], node.dim, 1)
                matrix = exact[:, :, None] * np.hstack([-np.eye(node.dim), np.eye(node.dim)])
                yield Potential(matrix, exact, np.zeros((len(cases), 0)), patterns, 0.0 * exact), (ref.earlier(), ref)

    def rough_scales(self, variants: Mapping[str, Variants]) -> dict[str, Array]:
        """The size of each hidden entry, to an order of magnitude: its noise, plus what its parents pass on."""
        hidden = [name for name in self.regressions if name in self.plan.hidden]
        squares = {name: np.zeros(self.plan.structure.nodes[name].dim) for name in hidden}
        for _ in range(3):
            for name in hidden:
                regression, family_variants = self.regressions[name], variants[name]
                usual = regression.equations[0].variants
                total = family_variants.variances[usual].max(0)
                for ref, columns in regression.columns.items():
                    if ref.name in squares:
                        total = (
                            total + (family_variants.coefficients[usual, :, columns] ** 2).max(0) @ squares[ref.name]
                        )
                squares[name] = np.minimum(total, 1e200)
        typical = max(family_variants.variances.max() for family_variants in variants.values()) or 1.0
        return {name: np.sqrt(np.where(square > 0, square, typical)) for name, square in squares.items()}
