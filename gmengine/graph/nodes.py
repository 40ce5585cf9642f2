"""Nodes, and references to their values in this row or an earlier one."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from numbers import Integral
from typing import Any, Literal, NamedTuple

from gmengine.distributions import Distribution
from gmengine.errors import GraphError, TooLargeError, suggestion
from gmengine.formulas.expression import Expression, Input, Operand
from gmengine.graph.links import Nonlinearity
from gmengine.graph.plain import plain

Kind = Literal["gaussian", "discrete", "nonlinear", "observed", "poisson", "input"]

MAX_LAG = 10_000
MAX_NODES = 100_000
MAX_SIZE = {"states": 1_000_000, "dim": 10_000_000}


class Ref(NamedTuple):
    """A node's value `lag` rows earlier."""

    name: str
    lag: int = 0

    def __str__(self) -> str:
        return f"{self.name}[t-{self.lag}]" if self.lag else self.name

    def earlier(self) -> "Ref":
        return Ref(self.name, self.lag + 1)


def edge_key(parent: Ref, child: str) -> str:
    return f"{parent}->{child}"


@dataclass(frozen=True)
class Node(Operand):
    """One variable of a row, as `Graph.gaussian` and its siblings return it.

    Attributes
    ----------
    name, kind, dim, observed, per_sequence, columns
        As declared. A discrete node's `dim` counts its states.
    states : list
        A discrete node's labels, or 0, 1, ...
    links : tuple
        A nonlinear node's functions, each with a `name`.

    Examples
    --------
    >>> node = gm.Graph().discrete("road", ["clear", "jammed"])
    >>> node.kind, node.dim, node.states
    ('discrete', 2, ['clear', 'jammed'])
    """

    name: str
    kind: Kind
    dim: int  # the number of entries, or of states
    observed: bool = False
    per_sequence: bool = False
    labels: tuple[Hashable, ...] | None = None
    columns: tuple[Hashable, ...] | None = None
    angles: tuple[int, ...] = ()  # the entries of an observed Gaussian that wrap around
    links: tuple[Nonlinearity, ...] = ()  # of a nonlinear node: g for each entry
    distribution: Distribution | None = field(default=None, compare=False)  # from `observed` or `poisson`
    # These are set only by a rewriting: of a nonlinear node, a function edge, or parameters that vary by row.
    internal: bool = False
    is_function: bool = False  # of its parents, with no noise
    keys_of: str | None = None

    def __repr__(self) -> str:
        return f"<{self.kind} node {self.name!r} ({self.dim})>"

    def as_expression(self) -> Expression:
        if self.kind != "input":
            raise GraphError(
                f"A formula can read only inputs, and {self.name!r} is a {self.kind} node. Use an edge or a switch."
            )
        return Expression(Input(self.name), (self.dim,))

    @property
    def owner(self) -> str:
        """The name in the keys of its parameters."""
        return self.keys_of or self.name

    @property
    def has_short_keys(self) -> bool:
        """Whether its first rows' one parameter is "y.initial", and a link is listed only where it must be."""
        return self.kind == "poisson"

    @property
    def intercepts(self) -> dict[str, str]:
        """The parameters that weights add to, and those that replace them in the first rows."""
        if self.distribution:
            first = {p: "initial" if self.has_short_keys else f"initial.{p}" for p in self.distribution.parameters}
            return first | {name: name for name in self.distribution.known}
        return {} if self.kind == "input" else {"table": "initial"} if self.discrete else {"bias": "initial_mean"}

    def link_number(self, to: str | None) -> int:
        """The place among those of the parameter that an edge adds `to`."""
        if to is None:
            return 0
        if not self.distribution:
            raise GraphError(f"`to` names a parameter of a distribution. For {self.name!r}, leave it out.")
        if to not in list(self.intercepts):
            raise GraphError(f"Node {self.name!r} has no parameter {to!r}. {suggestion(to, self.intercepts)}")
        if to in self.distribution.known:
            raise GraphError(
                f"The {to} of {self.name!r} cannot have parents. Give it as an input: {to}=graph.input(...)."
            )
        return list(self.intercepts).index(to)

    def edge_keys(self, parent: Ref) -> list[str]:
        """The key of a weight from the parent to each of those."""
        return [
            edge_key(parent, self.owner) + (f".{name}" if link else "") for link, name in enumerate(self.intercepts)
        ]

    @property
    def discrete(self) -> bool:
        return self.kind == "discrete" or self.is_picker

    @property
    def is_carried(self) -> bool:
        """Whether it is a per-sequence Gaussian. The engine takes that as a chain that keeps its first value."""
        return self.per_sequence and not self.discrete

    @property
    def is_picker(self) -> bool:
        """Whether it is an input whose state picks another node's parameters in each row."""
        return self.internal and self.kind == "input"

    @property
    def is_circular(self) -> bool:
        return self.distribution is not None and self.distribution.domain.is_circular

    @property
    def takes_labels(self) -> bool:
        return self.discrete or self.labels is not None

    @property
    def width(self) -> int:
        """The number of columns that it takes in a table."""
        return 1 if self.discrete else self.dim

    @property
    def states(self) -> list[Hashable]:
        """The labels of a discrete node, or the numbers from 0."""
        return list(self.labels or range(self.dim))

    def lag(self, k: int = 1) -> Ref:
        """This node's value some rows earlier, to use as a parent or a selector.

        Parameters
        ----------
        k : int
            How many rows.

        Returns
        -------
        reference
            What `Graph.edge` and `Graph.switch` take.

        Raises
        ------
        gm.GraphError
            If `k` is not a whole number from 0 to 10,000.

        Examples
        --------
        >>> print(gm.Graph().gaussian("x").lag(2))
        x[t-2]
        """
        if not is_whole(k) or not 0 <= k <= MAX_LAG:
            raise GraphError(f"The lag of {self.name!r} must be a whole number from 0 to {MAX_LAG}, not {k!r}.")
        return Ref(self.name, int(k))

    def entry_names(self) -> list[Hashable]:
        """A column name for each entry: its `columns`, else `name` or `name[0]`, `name[1]`, ..."""
        if self.columns:
            return list(self.columns)
        return [self.name] if self.width == 1 else [f"{self.name}[{i}]" for i in range(self.width)]


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def checked_size(name: str, what: str, size: Any) -> int:
    if not is_whole(size) or size < 1:
        raise GraphError(f"Node {name!r}: {what} must be a whole number of at least 1, not {size!r}.")
    if size > MAX_SIZE[what]:
        raise TooLargeError(f"Node {name!r}: {what} is past the limit of {MAX_SIZE[what]:,}. Use a smaller node.")
    return int(size)


def checked_angles(node: Node, angles: Any) -> tuple[int, ...]:
    entries = [] if angles is None else list(angles) if isinstance(angles, Iterable) else [angles]
    if not all(is_whole(entry) and 0 <= entry < node.dim for entry in entries):
        raise GraphError(f"Node {node.name!r}: `angles` lists entries, from 0 to {node.dim - 1}, not {angles!r:.80}.")
    if entries and (node.per_sequence or not node.observed):
        raise GraphError(
            f"Node {node.name!r}: only a node that is observed in each row takes `angles`. Let a hidden angle run on "
            "unwrapped, and give `angles` to its reading."
        )
    return tuple(sorted(set(map(int, entries))))


def checked_labels(name: str, states: Any) -> tuple[Hashable, ...] | None:
    """The labels in `states`, or None where it is a count."""
    if isinstance(states, str) or not isinstance(states, Iterable):
        return None
    if isinstance(states, set | frozenset):
        raise GraphError(f"Node {name!r}: a set of labels has no order. Give the states as a list.")
    labels = _distinct(name, "state label", islice(states, MAX_SIZE["states"] + 1))
    if any(label is None or label != label for label in labels):
        raise GraphError(f"Node {name!r}: None and NaN mean missing, so they cannot be labels. Use a string.")
    return labels


def checked_columns(name: str, columns: Any, width: int) -> tuple[Hashable, ...] | None:
    if columns is None:
        return None
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = _distinct(name, "column", islice(columns, MAX_SIZE["dim"] + 1) if several else [columns])
    if len(names) != width:
        raise GraphError(f"Node {name!r} takes {width} column(s), but `columns` names {len(names)}.")
    return names


def _distinct(name: str, what: str, items: Iterable[Any]) -> tuple[Hashable, ...]:
    kept: dict[Hashable, None] = {}
    for item in map(plain, items):
        if not isinstance(item, Hashable):
            raise GraphError(f"Node {name!r}: {item!r} cannot be a {what}. Use a string or a number.")
        if item in kept:
            raise GraphError(f"Node {name!r}: the {what} {item!r} is given twice. Each must be distinct.")
        kept[item] = None
    return tuple(kept)
