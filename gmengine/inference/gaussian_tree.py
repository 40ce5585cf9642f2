"""Belief propagation on one Gaussian part, for a batch of cases."""

from collections.abc import Mapping

import numpy as np

from gmengine.arrays import Groups, Ints
from gmengine.families.cases import Cases
from gmengine.families.gaussian import GaussianCases, GaussianFactor
from gmengine.families.regression import Variants
from gmengine.graph.nodes import Ref
from gmengine.inference.flat_volume import measure_flat_directions
from gmengine.inference.gaussian_cliques import GaussianTree
from gmengine.potentials import gaussian_chain
from gmengine.potentials.gaussian import Belief, Conditional, Potential, eliminate, extend, multiply
from gmengine.potentials.gaussian_chain import Filtered, Message


class Propagation:
    """Collect runs on construction. Beliefs are distributed only as far as they are asked for."""

    def __init__(
        self,
        tree: GaussianTree,
        cases: Cases,
        layouts: Mapping[str, GaussianCases],
        variants: Mapping[str, Variants],
        first: Message | None,
        keep: bool,
    ) -> None:
        self.tree, self.cases = tree, cases
        self.factors = {name: GaussianFactor(layout, variants[name]) for name, layout in layouts.items()}
        self.log_scale = np.zeros(len(cases))  # log p(the case's evidence | its configuration, the rows before it)
        self.filtered: Filtered | None = None
        self._conditionals: list[Conditional] = []
        self._beliefs: dict[int, Belief] = {}
        remainder = self._collect(variants)
        self.undetermined = sum(  # how many directions keep a flat prior
            int(given.flat.sum(1)[given.patterns.label].sum()) for given in self._conditionals if tree.has_flat
        )
        images = np.zeros((0, 0, 0))
        if tree.has_flat:
            images = measure_flat_directions(tree, layouts, self._conditionals, self.log_scale)
        if first is not None:
            evidence, root = cases.evidence, len(tree.cliques) - 1
            shifted = np.arange(cases.configurations)[:, None] * evidence.rows + evidence.starts[:-1]
            fresh = tree.cliques[root].frontal
            copies = tree.entries(root, tree.part.interface[len(fresh) :]) - tree.size(fresh)
            starts = np.append(shifted, len(cases))
            self.filtered = gaussian_chain.collect(
                self._conditionals[root], remainder, images, copies, starts, first, self.log_scale, keep
            )
            self.undetermined -= self.filtered.determined

    def _collect(self, variants: Mapping[str, Variants]) -> Potential:
        tree = self.tree
        inbox: list[list[tuple[Potential, Ints]]] = [[] for _ in tree.cliques]
        for name, factor in self.factors.items():
            layout, home = factor.layout, tree.home(factor.layout.scope)
            inbox[home].append((factor.potential(self.log_scale, tree.has_flat), tree.entries(home, layout.scope)))
            if layout.is_hidden and layout.seen:
                inbox[home].append((layout.evidence(), tree.entries(home, (Ref(name),))))
        any_exact = any(potential.exact.any() for potentials in inbox for potential, _ in potentials)
        rough = tree.rough_scales(variants) if any_exact else {}
        for number, clique in enumerate(tree.cliques):
            product = multiply(inbox[number], tree.size(clique.variables), len(self.cases))
            inbox[number].clear()
            scales = np.concatenate([rough[ref.name] for ref in clique.variables]) if rough else None
            given, rest = eliminate(product, tree.size(clique.frontal), self.log_scale, scales, tree.has_flat)
            self._conditionals.append(given)
            if clique.parent is not None:
                inbox[clique.parent].append((rest, tree.entries(clique.parent, clique.separator)))
        return rest

    def belief(self, scope: tuple[Ref, ...], smooth: bool) -> Belief:
        """The posterior of variables that share a clique. One propagation serves one value of `smooth`."""
        tree, root = self.tree, len(self.tree.cliques) - 1
        home = tree.home(scope)
        path = [home]
        while (parent := tree.cliques[path[-1]].parent) is not None and path[-1] not in self._beliefs:
            path.append(parent)
        if home == root:
            self._distribute_root(any(ref.lag for ref in scope), smooth)
        for number in reversed(path):
            clique = tree.cliques[number]
            if number not in self._beliefs and clique.parent is not None:
                if clique.parent == root:
                    self._distribute_root(any(ref.lag for ref in clique.separator), smooth)
                separator = self._beliefs[clique.parent].marginal(tree.entries(clique.parent, clique.separator))
                self._beliefs[number] = extend(separator, self._conditionals[number])
        return self._beliefs[home].marginal(tree.entries(home, scope))

    def prepare_all(self, smooth: bool) -> None:
        """Say that every family will be asked, so that the sweep runs only once."""
        self._distribute_root(True, smooth)

    def _distribute_root(self, with_previous: bool, smooth: bool) -> None:
        root = len(self.tree.cliques) - 1
        known = self._beliefs.get(root)
        if self.filtered is None:
            if known is None:
                classes: Groups = self._conditionals[root].patterns
                self._beliefs[root] = extend(
                    Belief.of_nothing(classes, self.undetermined > 0), self._conditionals[root]
                )
        elif known is None or (with_previous and known.mean.shape[1] == self.filtered.fresh):
            with_flat = self.undetermined > 0 or (
                self.tree.has_flat and (not smooth or bool(self.filtered.first.flat.any()))
            )
            self._beliefs[root] = gaussian_chain.distribute(self.filtered, smooth, with_previous, with_flat)
