"""Gaussian belief propagation on one part's junction tree, for a batch of cases.

Collect eliminates each clique's variables, leaving p(frontal | separator) there and a potential for its parent. The
root is swept along time by the Kalman filter and RTS smoother. Distribute multiplies the conditionals back in.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask
from gmengine.families.cases import Cases
from gmengine.families.regression import Variants
from gmengine.graph.nodes import Ref
from gmengine.inference.exact.flat_volume import measure_flat_directions
from gmengine.inference.exact.gaussian_cliques import GaussianTree
from gmengine.inference.exact.pooling import pooled
from gmengine.potentials.chain_choice import sweep
from gmengine.potentials.gaussian import Belief, Conditional, Potential, eliminate, extend, multiply
from gmengine.potentials.gaussian_chain import ChainBelief, GaussianSweep, Steps

Potentials = Sequence[tuple[Potential, tuple[Ref, ...]]]  # each with its scope


class Propagation:
    """Collect within the rows runs on construction, and `sweep` takes it along time. Beliefs are distributed only as
    far as they are asked for."""

    def __init__(
        self,
        tree: GaussianTree,
        cases: Cases,
        potentials: Potentials,
        log_scale: Array,
        variants: Mapping[str, Variants],
        flat: Mapping[str, Mask],
        pool: bool = False,
    ) -> None:
        """`flat` marks, for the hidden nodes that have any, the cases with a flat prior. To `pool` each sequence's
        rows takes the place of the sweep."""
        self.tree, self.cases = tree, cases
        self.log_scale = log_scale  # log p(the case's evidence | its configuration, the rows before it)
        self.filtered: GaussianSweep | None = None
        self.later: ChainBelief | None = None  # from the rows that follow these, if any
        self._earlier: ChainBelief
        self._conditionals: list[Conditional] = []
        self._beliefs: dict[int, Belief] = {}
        self._root_scopes: list[Ints] = []  # the root's entries that some potential or clique reads
        self._previous = np.arange(tree.size(tree.part.incoming))  # the entries before a row that the root's belief has
        remainder = self._collect([*potentials, *(() if pool else tree.carrying(cases))], variants, pool)
        if pool:
            self.set_root(pooled(remainder, self._starts, self.log_scale))
            return
        self.undetermined = sum(  # how many directions keep a flat prior
            int(given.flat.sum(1)[given.patterns.label].sum()) for given in self._conditionals if tree.has_flat
        )
        images = measure_flat_directions(tree, flat, self._conditionals, self.log_scale)
        root = len(tree.cliques) - 1
        fresh = tree.cliques[root].frontal
        copies = tree.entries(root, tree.part.interface[len(fresh) :]) - tree.size(fresh)
        self.steps = Steps(self._conditionals[root], remainder, images, copies)

    def sweep(self, first: ChainBelief, keep: bool) -> None:
        """`keep` says that beliefs will be asked for."""
        self.filtered = sweep(self.steps, self._starts, first, self.log_scale, keep)
        self.undetermined -= self.filtered.determined

    @property
    def _starts(self) -> Ints:
        """Of each sequence under each configuration."""
        cases, evidence = self.cases, self.cases.evidence
        return np.append(np.arange(cases.configurations)[:, None] * evidence.rows + evidence.starts[:-1], len(cases))

    def set_root(self, belief: Belief) -> None:
        """In place of `sweep`, where something else has found the root's belief."""
        self._beliefs[len(self.tree.cliques) - 1] = belief

    def _collect(self, potentials: Potentials, variants: Mapping[str, Variants], pool: bool) -> Potential:
        tree = self.tree
        inbox: list[list[tuple[Potential, Ints]]] = [[] for _ in tree.cliques]
        for potential, scope in potentials:
            inbox[tree.home(scope)].append((potential, tree.entries(tree.home(scope), scope)))
        rough = tree.rough_scales(variants) if any(potential.exact.any() for potential, _ in potentials) else {}
        for number, clique in enumerate(tree.cliques):
            if pool and clique.parent is None:
                return multiply(inbox[number], tree.size(clique.frontal), len(self.cases))
            product = multiply(inbox[number], tree.size(clique.variables), len(self.cases))
            self._root_scopes = [entries for _, entries in inbox[number]]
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
            self._distribute_root(tree.entries(root, scope), smooth)
        for number in reversed(path):
            clique = tree.cliques[number]
            if number not in self._beliefs and clique.parent is not None:
                if clique.parent == root:
                    self._distribute_root(tree.entries(root, clique.separator), smooth)
                separator = self._marginal(clique.parent, clique.separator)
                self._beliefs[number] = extend(separator, self._conditionals[number])
        return self._marginal(home, scope)

    def _marginal(self, clique: int, refs: tuple[Ref, ...]) -> Belief:
        tree = self.tree
        entries, fresh = tree.entries(clique, refs), tree.size(tree.cliques[-1].frontal)
        if clique == len(tree.cliques) - 1 and 0 < len(self._previous) < tree.size(tree.part.incoming):
            entries = np.where(entries < fresh, entries, fresh + np.searchsorted(self._previous, entries - fresh))
        return self._beliefs[clique].marginal(entries)

    def prepare_all(self, smooth: bool) -> None:
        """Say that every family will be asked, so that the sweep runs only once."""
        self._distribute_root(np.concatenate([np.zeros(0, np.int64), *self._root_scopes]), smooth)

    def to_earlier_rows(self) -> ChainBelief:
        """The smoothed coordinates of the belief that the sweep started from."""
        self.prepare_all(smooth=True)
        return self._earlier

    def _distribute_root(self, entries: Ints, smooth: bool) -> None:
        root, fresh = len(self.tree.cliques) - 1, self.tree.size(self.tree.cliques[-1].frontal)
        known, previous = root in self._beliefs, entries[entries >= fresh] - fresh
        if self.filtered is None:
            if not known:
                classes: Groups = self._conditionals[root].patterns
                self._beliefs[root] = extend(
                    Belief.of_nothing(classes, self.undetermined > 0), self._conditionals[root]
                )
        elif not known or not set(previous.tolist()) <= set(self._previous.tolist()):
            if len(previous):  # so that one pass serves all that may be asked next
                every = np.unique(np.concatenate([entries, *self._root_scopes]))
                previous = every[every >= fresh] - fresh
            with_flat = self.undetermined > 0 or (
                self.tree.has_flat and (not smooth or bool(self.filtered.first.flat.any()))
            )
            self._beliefs[root], self._previous, self._earlier = self.filtered.distribute(
                smooth, previous, with_flat, self.later
            )
