"""A family's potential in every row, as the groups that share its variables see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine.arrays import Array, Ints, Mask
from gmengine.families.cases import Cases, configuration_within, states_of
from gmengine.families.gaussian import Detail
from gmengine.families.predictive import Mixture
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.approximate.marginals import Marginal, Marginals, Scope, Site
from gmengine.inference.statistics import Statistics

Split = Callable[[Sequence[Ref]], list[Scope]]  # a factor's hidden variables, into blocks that are independent

NEGLIGIBLE = 1e-150  # a chance this small of meeting a zero is no chance


class Factor(ABC):
    """It holds the current marginal of each of its blocks."""

    name = ""  # of its node
    is_conjugate = True

    def __init__(self, blocks: list[Scope]) -> None:
        self.blocks = blocks
        self.marginals: list[Marginal] = []

    @abstractmethod
    def bind(self, values: Values) -> None:
        """Take new parameter values. `load` must follow."""

    def load(self, marginals: Marginals) -> None:
        self.marginals = [marginals[block] for block in self.blocks]

    def put(self, block: int, marginal: Marginal) -> None:
        self.marginals[block] = marginal

    @abstractmethod
    def message(self, block: int, penalty: float) -> Any:
        """The logarithm, averaged over the other blocks: a table `(rows, joint states)`, a Potential or a Site.

        Where it has several blocks, a zero's logarithm is taken to be minus `penalty`.
        """

    @abstractmethod
    def expected(self) -> Array:
        """The logarithm in each row, averaged over all blocks."""

    def add_statistics(self, statistics: Statistics) -> None:  # noqa: B027  (evidence has none)
        pass

    def mixture(self) -> Mixture:
        """Its node's distribution in every row."""
        raise NotImplementedError

    def predict(self, detail: Detail) -> tuple[Array, Array | None]:
        """The moments of its node, or its probabilities, where the node is a leaf and no variable."""
        raise NotImplementedError


@dataclass(frozen=True)
class DiscreteBlock:
    """How a block of discrete variables enters a factor that has cases: some select, and some add a one-hot vector."""

    agrees: Mask  # (configurations of the cases, joint states of the block)
    selects: bool
    adding: Scope
    points: Array  # (joint states, entries)  the one-hot vectors of those that add

    @staticmethod
    def of(block: Scope, cases: Cases) -> "DiscreteBlock":
        structure = cases.evidence.structure
        sizes, selecting = structure.sizes(block), [ref for ref in block if ref in cases.boundary]
        by_case = configuration_within(selecting, cases.boundary, structure.sizes(cases.boundary))
        adding = tuple(ref for ref in block if ref not in selecting)
        points = [np.eye(sizes[block.index(ref)])[states_of(ref, block, sizes)] for ref in adding]
        agrees = by_case[:, None] == configuration_within(selecting, block, sizes)
        return DiscreteBlock(agrees, bool(selecting), adding, np.hstack([np.zeros((agrees.shape[1], 0)), *points]))

    def weights(self, marginal: Array) -> Array:
        """`(configurations, rows)`: the probability of its part of each."""
        return self.agrees @ marginal.T

    def given_case(self, marginal: Array) -> Array:
        """`(cases, joint states)`. A case with no weight gets any valid probabilities."""
        if not self.selects:
            return tiled(marginal, len(self.agrees))
        joint = (self.agrees[:, None, :] * np.maximum(marginal, 1e-300)).reshape(-1, marginal.shape[1])
        return joint / joint.sum(1, keepdims=True)

    def gathered(self, logs: Array, others: Array, penalty: float) -> Array:
        """A message, from logarithms `(cases, joint states or 1)` and the other blocks' weights."""
        terms = weighted(others[:, :, None], logs.reshape(*others.shape, -1), penalty)
        if len(terms) == 1 and terms.shape[2] == self.agrees.shape[1]:
            return terms[0]
        return np.where(self.agrees[:, None, :], terms, 0.0).sum(0)


class CaseFactor(Factor):
    """A factor that is laid out for each row under each configuration of its hidden selectors."""

    def __init__(self, blocks: list[Scope], cases: Cases) -> None:
        super().__init__(blocks)
        self.cases, nodes = cases, cases.evidence.structure.nodes
        self.discrete = {
            number: DiscreteBlock.of(block, cases)
            for number, block in enumerate(blocks)
            if nodes[block[0].name].discrete
        }

    def weights(self, without: int | None = None, rows: Ints | slice = slice(None)) -> Array:
        """`(configurations, rows)`"""
        weights = np.ones((self.cases.configurations, self.cases.row_count))[:, rows]
        for number, block in self.discrete.items():
            if block.selects and number != without:
                weights *= block.weights(self.marginals[number][rows])
        return weights


class NonConjugate(CaseFactor):
    """A generalised linear family. Its Gaussian blocks get a `Site`, which is only a proposal."""

    is_conjugate = False

    @abstractmethod
    def site(self, block: int, from_data: bool) -> Site:
        """A Gaussian with the slope and curvature of the expected logarithm at the block's marginal. `from_data` says
        that there is no marginal yet."""

    @abstractmethod
    def likeliest_links(self) -> list[Array]:
        """In each row, where the marginals hold a draw."""

    def pooled(self, precision: Array, linear: Array) -> Site:
        """From each case to each row."""
        by_case = self.weights()
        return Site(
            np.einsum("cr,crij->rij", by_case, precision.reshape(*by_case.shape, *precision.shape[1:])),
            np.einsum("cr,cri->ri", by_case, linear.reshape(*by_case.shape, -1)),
        )

    def likeliest_cases(self) -> Ints:
        weights = self.weights()
        return np.asarray(weights.argmax(0) * weights.shape[1] + np.arange(weights.shape[1]))


def tiled(by_row: Array, configurations: int) -> Array:
    return by_row if configurations == 1 else np.concatenate([by_row] * configurations)


def weighted(weights: Array, logs: Array, penalty: float = np.inf) -> Array:
    """`weights * logs`, where a zero's logarithm is minus `penalty` but counts for nothing without weight."""
    if logs.min(initial=0.0) > -np.inf:
        return weights * logs
    logs = np.where(logs == -np.inf, np.where(weights > NEGLIGIBLE, -penalty, 0.0), logs)
    return weights * logs
