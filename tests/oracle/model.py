"""A plain description of a graph. Values are held under the keys and in the shapes of `graph.params`."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import numpy as np

Sequence = dict[str, np.ndarray]  # name -> (rows,) states or (rows, size) values, as floats; NaN is missing
States = dict[str, np.ndarray]  # discrete name -> (configurations, rows) integers


@dataclass(frozen=True)
class Link:
    """The source of an edge or a switch."""

    name: str
    lag: int = 0
    only: tuple[str, ...] | None = None

    def __str__(self):
        return f"{self.name}[t-{self.lag}]" if self.lag else self.name

    def covers(self, part):
        return self.only is None or part in self.only


def link(text, only=None):
    name, lag = re.fullmatch(r"(\w+)(?:\[t-(\d+)\])?", text).groups()
    return Link(name, int(lag or 0), only and tuple(only))


@dataclass
class Variable:
    name: str
    kind: str  # "gaussian", "discrete", "poisson" or "input"
    size: int  # dimension, or number of states
    parents: list[Link]
    switches: list[Link]
    observed: bool = False
    per_sequence: bool = False
    start: str = "given"  # or "omitted", "stationary", "diffuse"
    complete: bool = False  # data for it never have gaps

    @property
    def links(self):
        return self.parents + self.switches

    @property
    def order(self):
        """The number of first rows that follow the start."""
        return max((source.lag for source in self.links), default=0)

    @property
    def is_autoregression(self):
        feeds_itself = any(parent.name == self.name for parent in self.parents)
        return self.kind == "gaussian" and self.observed and self.start == "omitted" and feeds_itself

    @property
    def has_flat_start(self):
        return self.order > 0 and (self.start == "diffuse" or self.is_autoregression)

    def edge_key(self, parent):
        return f"{parent}->{self.name}"


@dataclass
class Model:
    variables: dict[str, Variable] = field(default_factory=dict)  # same-row parents come first
    params: dict[str, np.ndarray] = field(default_factory=dict)
    learnt: dict[str, np.ndarray | None] = field(default_factory=dict)  # key -> mask of free entries; None is all
    ties: dict[str, str] = field(default_factory=dict)  # key -> the key whose value it shares

    def add(self, name, kind, size, parents=(), switches=(), **options):
        parents, switches = ([link(s) if isinstance(s, str) else s for s in links] for links in (parents, switches))
        options["observed"] = options.get("observed", False) or kind in ("poisson", "input")
        self.variables[name] = Variable(name, kind, size, parents, switches, **options)
        return self.variables[name]

    def with_params(self, values):
        return replace(self, params=self.params | {key: np.asarray(v, dtype=float) for key, v in values.items()})

    def of_kind(self, *kinds):
        return [variable for variable in self.variables.values() if variable.kind in kinds]

    @property
    def is_static(self):
        return not any(variable.order or variable.per_sequence for variable in self.variables.values())

    def has_children(self, name):
        return any(source.name == name for variable in self.variables.values() for source in variable.links)

    def with_ancestors(self, variables):
        names = {variable.name for variable in variables}
        while more := {source.name for name in names for source in self.variables[name].links} - names:
            names |= more
        return [variable for variable in self.variables.values() if variable.name in names]

    def owner(self, key):
        """The variable that a key belongs to, and the key's role: "weight", "bias", "initial_cov" and so on."""
        name, role = (key.split("->")[1], "weight") if "->" in key else key.split(".")
        return self.variables[name], role

    def axes(self, key):
        """The discrete sources that index the leading axes of a value."""
        variable, role = self.owner(key)
        is_initial = role.startswith("initial")
        part = "initial" if is_initial else key if role == "weight" else role
        sources = variable.parents if variable.kind == "discrete" else [s for s in variable.switches if s.covers(part)]
        return [source for source in sources if not (is_initial and source.lag)]

    def leading_shape(self, key):
        return tuple(self.variables[source.name].size for source in self.axes(key))

    def form(self, key):
        return ("spherical", "diag", "full")[self.params[key].ndim - len(self.axes(key))]

    def value(self, key, states, row):
        """A value in each configuration: (configurations, ...), or (1, ...) where nothing switches it."""
        index = tuple(states[source.name][:, row - source.lag] for source in self.axes(key))
        return self.params[key][index] if index else self.params[key][None]

    def root(self, key, states, row):
        """A square root of a covariance in each configuration: (configurations or 1, size, size)."""
        held, identity = self.params[key], np.eye(self.owner(key)[0].size)
        if self.form(key) == "full":
            root = square_root(held)
        else:
            root = np.sqrt(held if self.form(key) == "diag" else held[..., None])[..., None] * identity
        return replace(self, params={key: root}).value(key, states, row)


def square_root(cov):
    """R with R @ R.T = cov, for singular matrices too."""
    values, vectors = np.linalg.eigh(cov)
    values = np.where(values > 1e-14 * values[..., -1:], values, 0.0)
    return vectors * np.sqrt(values)[..., None, :]


def length(sequence):
    return len(next(iter(sequence.values())))


def rows_of(sequence, start, stop):
    return {name: values[start:stop] for name, values in sequence.items()}


def blank(variable, rows):
    return np.full(rows if variable.kind == "discrete" else (rows, variable.size), np.nan)
