"""A distribution over sequences of symbols, as a product of one matrix for each row."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.errors import DataError, TooLargeError, listing
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure
from gmengine.spectral.outputs import outputs_of, read_outputs

MOST_ENTRIES = 50_000_000  # in all the operators together


@dataclass(frozen=True, eq=False, repr=False)
class Operators:
    """A process in observable-operator form, with its symbols by number.

        P(y[0], ..., y[T]) = final @ matrices[y[T]] @ ... @ matrices[y[0]] @ initial

    Attributes
    ----------
    initial, matrices, final : array
        Those of the product.
    outputs : tuple of str
        The observed nodes, one for each leading axis of `matrices`.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
    >>> graph.edge(s.lag(1), s)
    >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
    >>> form = gm.spectral.operators(graph)
    >>> print((form.final @ form.matrices[1] @ form.matrices[0] @ form.initial).round(4))
    0.1327
    """

    initial: Array  # (rank,)
    matrices: Array  # (states of each output, ..., rank, rank)
    final: Array  # (rank,)
    _structure: Structure = field(kw_only=True)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The observed nodes, one for each leading axis of `matrices`."""
        return tuple(node.name for node in outputs_of(self._structure))

    def __repr__(self) -> str:
        return f"<Operators of rank {len(self.initial)} for {listing(self.outputs)}>"

    def probability(self, data: Any, *, sequence: Hashable | None = None) -> Array:
        """The product itself, for short sequences. An estimate's may be negative.

        Parameters
        ----------
        data : array, frame, dict or list
            The rows, in any of the forms that `gm.infer` takes. NaN is missing.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        array
            `(sequences,)`.

        Raises
        ------
        gm.DataError
            If the data do not suit the outputs.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
        >>> graph.edge(s.lag(1), s)
        >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
        >>> gm.spectral.operators(graph).probability(np.array([0, 1])).round(4)
        array([0.1327])
        """
        evidence = read_outputs(self._structure, data, sequence)
        return np.multiply.reduceat(self._forward(evidence)[1], evidence.starts[:-1])

    def log_likelihood(self, data: Any, *, sequence: Hashable | None = None) -> float:
        """The logarithm of the product, for all the sequences together.

        Parameters
        ----------
        data : array, frame, dict or list
            The rows, in any of the forms that `gm.infer` takes. NaN is missing.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        float
            It is `-inf` for impossible data.

        Raises
        ------
        gm.Error
            If the data do not suit the outputs, or an estimate gives them a negative probability.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
        >>> graph.edge(s.lag(1), s)
        >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
        >>> round(gm.spectral.operators(graph).log_likelihood(np.array([0, 1])), 2)
        -2.02
        """
        evidence = read_outputs(self._structure, data, sequence)
        chances = self._forward(evidence)[1]
        if (chances < 0).any():
            row = int(np.argmax(chances < 0))
            raise DataError(
                f"These operators give {evidence.describe_row(row)} the probability {chances[row]:.2g}, as an estimate "
                "can. Estimate them from more rows, or use gm.spectral.start, whose result is a proper graph."
            )
        return float(np.log(chances).sum()) if chances.all() else -math.inf

    def predict(self, data: Any, *, sequence: Hashable | None = None) -> Array:
        """Each row's distribution, given the rows before it.

        Parameters
        ----------
        data : array, frame, dict or list
            The rows, in any of the forms that `gm.infer` takes. NaN is missing.
        sequence : column name, optional
            The column whose values tell sequences apart.

        Returns
        -------
        array
            `(rows, states of each output, ...)`.

        Raises
        ------
        gm.DataError
            If the data do not suit the outputs.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> s = graph.discrete("s", 2, table=gm.Param([[0.9, 0.1], [0.2, 0.8]]), initial="stationary")
        >>> graph.edge(s.lag(1), s)
        >>> graph.edge(s, graph.discrete("y", 2, table=gm.Param([[0.9, 0.1], [0.1, 0.9]]), observed=True))
        >>> gm.spectral.operators(graph).predict(np.array([0, 1])).round(2).tolist()
        [[0.63, 0.37], [0.79, 0.21]]
        """
        evidence = read_outputs(self._structure, data, sequence)
        beliefs, chances = self._forward(evidence)
        if not chances.all():
            raise DataError(f"{evidence.describe_row(int(np.argmax(chances == 0)))} has probability 0. Check the data.")
        predicted: Array = evidence.in_given_order(np.inner(beliefs, self.final @ self.matrices))
        return predicted

    def _forward(self, evidence: Evidence) -> tuple[Array, Array]:
        """The normalised state before each row, and the row's probability given those before it."""
        beliefs, chances = np.empty((evidence.rows, len(self.initial))), np.empty(evidence.rows)
        belief, firsts = self.initial, set(evidence.starts.tolist())
        for row, operator in enumerate(self._by_row(evidence)):
            beliefs[row] = self.initial if row in firsts else belief
            belief = operator @ beliefs[row]
            chances[row] = self.final @ belief
            belief /= chances[row] or 1.0
        return beliefs, chances

    def _by_row(self, evidence: Evidence) -> Iterator[Array]:
        """A gap sums the operators of all that it could hide."""
        columns = [evidence.column(Ref(name)) for name in self.outputs]
        symbols = np.column_stack([np.where(column.incomplete, -1, column.values) for column in columns])
        distinct, which = np.unique(symbols, axis=0, return_inverse=True)
        picked = [self.matrices[tuple(slice(None) if symbol < 0 else symbol for symbol in row)] for row in distinct]
        summed = [item.sum(tuple(range(item.ndim - 2))) for item in picked]
        return (summed[number] for number in which.ravel())


def require_room(structure: Structure, rank: int) -> None:
    if math.prod(node.dim for node in outputs_of(structure)) * rank**2 > MOST_ENTRIES:
        raise TooLargeError(
            f"One operator for each joint value of the outputs, with a row and a column for each joint state, would "
            f"take over {MOST_ENTRIES:,} entries. Use fewer states or outputs; gm.log_likelihood needs no operators."
        )
