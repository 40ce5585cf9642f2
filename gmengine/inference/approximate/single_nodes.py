"""Mean field's groups: one node, in rows that share no factor, so that updating them together is exact ascent."""

from collections.abc import Collection
from itertools import count

import numpy as np

from gmengine.arrays import Array, Groups, Ints, group_codes, transposed
from gmengine.data.evidence import Evidence
from gmengine.families.links import log_totals
from gmengine.graph.nodes import Ref
from gmengine.inference.approximate.groups import GroupFit, Messages, NodeGroup, entropy_of, require_support
from gmengine.inference.approximate.marginals import GaussianMarginal, Marginal, Marginals, Scope, Site, one_hot, where
from gmengine.kernels.batched import sum_by
from gmengine.planning.methods import NotApplicable
from gmengine.potentials.gaussian import Belief, NoDensity, Potential, eliminate, extend, multiply


def colours_of(evidence: Evidence, scopes: list[Scope], together: Collection[Scope], past: int) -> list[NodeGroup]:
    """`together` holds the node's variables in each factor. It has `past` variables before each sequence."""
    gaps = {a.lag - b.lag for refs in together for a in refs for b in refs if a.lag > b.lag}
    colours = next(size for size in count(1) if all(gap % size for gap in gaps))
    return [NodeRows(evidence, scopes, past, colour, colours) for colour in range(colours)]


class NodeRows(NodeGroup):
    """Its variables have *places*: each sequence's rows, with room in front for the longest lag."""

    def __init__(self, evidence: Evidence, scopes: list[Scope], past: int, colour: int, colours: int) -> None:
        self.scopes, self.node = scopes, evidence.structure.nodes[scopes[0][0].name]
        self.is_discrete, sequence, room = self.node.discrete, evidence.sequence_of, max(s[0].lag for s in scopes)
        units = sequence if self.node.per_sequence else np.arange(evidence.rows) + (sequence + 1) * room
        self.places = {scope: units - scope[0].lag for scope in scopes}
        self.count, first = int(units[-1]) + 1, evidence.starts[:-1]
        self.row_of = np.zeros(self.count, np.int64)  # where each place's entropy is counted
        is_variable = np.zeros(self.count, bool)
        for lag in range(1, past + 1):
            self.row_of[units[first] - lag], is_variable[units[first] - lag] = first, True
        self.row_of[units], is_variable[units] = np.arange(evidence.rows), True
        self.chosen = np.arange(self.count) % colours == colour
        self.counted = self.chosen & is_variable
        self.rows = evidence.rows

    def solve(self, messages: Messages, current: Marginals) -> GroupFit:
        if self.is_discrete:
            logs = self._summed(messages)
            log_normaliser = log_totals(logs)
            belief: Marginal = np.exp(logs - log_normaliser[:, None])
            entropy = entropy_of(log_normaliser, [((), logs)], {(): belief})
        else:
            belief, entropy = self._gaussian(messages)
        return GroupFit(self._shares(belief, current), np.bincount(self.row_of, entropy * self.counted, self.rows))

    def best(self, messages: Messages, current: Marginals) -> dict[Scope, Marginal]:
        return self._shares(one_hot(self._summed(messages).argmax(1), self.node.dim), current)

    def _shares(self, belief: Marginal, current: Marginals) -> dict[Scope, Marginal]:
        return {s: where(self.chosen[places], belief[places], current[s]) for s, places in self.places.items()}

    def _summed(self, messages: Messages) -> Array:
        logs = np.zeros((self.count, self.node.dim))
        for scope, message in messages:
            if self.node.per_sequence:
                np.add.at(logs, self.places[scope], message)
            else:
                logs[self.places[scope]] += message
        logs[~self.counted] = 0.0
        require_support(np.bincount(self.row_of, logs.max(1)))
        return logs

    def _gaussian(self, messages: Messages) -> tuple[GaussianMarginal, Array]:
        placed = [((Ref(self.node.name),), self._moved(rows, self.places[scope])) for scope, rows in messages]
        entries, log_normaliser = np.arange(self.node.dim), np.zeros(self.count)
        product = multiply([(rows, entries) for _, rows in placed], self.node.dim, self.count)
        try:
            given = eliminate(product, self.node.dim, log_normaliser, keep_zeros=True)[0]
        except NoDensity:
            raise NotApplicable(f"zero noise around {self.node.name!r} leaves the data no density") from None
        belief = GaussianMarginal.of(extend(Belief.of_nothing(given.patterns, True), given))
        return belief, entropy_of(log_normaliser, placed, {placed[0][0]: belief})

    def _moved(self, rows: Potential, places: Ints) -> Potential:
        """The same rows by place, and none where no row speaks."""
        if self.node.per_sequence:
            return self._pooled(rows, places)
        codes, targets = np.full(self.count, len(rows.patterns)), np.zeros((self.count, rows.targets.shape[1]))
        codes[places], targets[places] = rows.patterns.label, rows.targets
        patterns: Groups = group_codes(codes)
        matrix, exact = (np.concatenate([array, np.zeros_like(array[:1])]) for array in (rows.matrix, rows.exact))
        return Potential(matrix[codes[patterns.example]], exact[codes[patterns.example]], targets, patterns)

    def _pooled(self, rows: Potential, places: Ints) -> Potential:
        """The product of all the rows at each place."""
        if rows.exact.any():
            raise NotApplicable(f"the per-sequence node {self.node.name!r} is exactly known in part")
        matrix, ones = rows.matrix[rows.patterns.label], np.ones(len(places))
        terms = transposed(matrix) @ matrix, np.einsum("rij,ri->rj", matrix, rows.targets)
        return Site(*(sum_by(places, self.count, ones, term) for term in terms)).potential()
