"""Moralise, triangulate, and join the cliques into a tree."""

import heapq
import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx

from gmengine.graph.nodes import Ref

Scope = Sequence[Ref]
Neighbours = dict[Ref, set[Ref]]

_CHEAP = 10_000  # a tree this small is not worth another try
_HOPELESS = 10**15  # nor is one this large
_MOST_TRIES = 24
_MOST_EFFORT = 3_000_000


@dataclass(frozen=True)
class Clique:
    """Collect eliminates `frontal`, leaving a conditional on `separator` and a message for the parent."""

    frontal: tuple[Ref, ...]
    separator: tuple[Ref, ...]
    parent: int | None

    @property
    def variables(self) -> tuple[Ref, ...]:
        return self.frontal + self.separator


@dataclass(frozen=True)
class Step:
    """One variable's elimination."""

    variable: Ref
    neighbours: frozenset[Ref]


@dataclass(frozen=True)
class JunctionTree:
    """Children come before their parents. The last clique is the root: it holds the kept variables, if any."""

    steps: tuple[Step, ...]
    cliques: tuple[Clique, ...]

    def home(self, scope: Iterable[Ref]) -> int:
        """The first clique that holds all of a scope."""
        wanted = set(scope)
        return next(number for number, clique in enumerate(self.cliques) if wanted.issubset(clique.variables))


def moral_graph(scopes: Iterable[Scope]) -> nx.Graph:
    """Variables are joined where they share a potential."""
    graph = nx.Graph()
    for scope in scopes:
        graph.add_nodes_from(scope)
        graph.add_edges_from((first, second) for i, first in enumerate(scope) for second in scope[:i])
    return graph


def junction_tree(
    scopes: Sequence[Scope], priority: Mapping[Ref, int], size: Mapping[Ref, int], *, kept: Scope = (), tables: bool
) -> JunctionTree:
    """The cheapest of several greedy triangulations of a connected graph. Ties go to the lowest priority.

    A clique costs the product of its sizes if it is one of `tables`, and the cube of their sum if it is Gaussian.
    """
    moral = moral_graph([*scopes, kept])

    def clique_cost(variables: Iterable[Ref]) -> int:
        sizes = [size[variable] for variable in variables]
        return math.prod(sizes) if tables else sum(sizes) ** 3

    def fill(neighbours: Neighbours, variable: Ref, weighted: bool) -> int:
        around = neighbours[variable]
        if weighted:
            return sum(size[a] * sum(size[b] for b in around - neighbours[a] if b != a) for a in around)
        return sum(len(around - neighbours[a]) - 1 for a in around)

    def weight(neighbours: Neighbours, variable: Ref) -> int:
        return clique_cost([variable, *neighbours[variable]])

    scores: list[Callable[[Neighbours, Ref], tuple[int, int]]] = [
        lambda graph, variable: (fill(graph, variable, True), weight(graph, variable)),
        lambda graph, variable: (fill(graph, variable, False), weight(graph, variable)),
        lambda graph, variable: (weight(graph, variable), fill(graph, variable, False)),
    ]
    best: tuple[int, list[Step]] | None = None
    effort = 0
    for attempt in range(_MOST_TRIES):
        shuffle = random.Random(attempt)
        ties = priority if attempt < len(scores) else {variable: shuffle.getrandbits(30) for variable in moral}
        steps = _greedy_elimination(moral, set(kept), scores[attempt % len(scores)], ties)
        cost = sum(clique_cost([step.variable, *step.neighbours]) for step in steps)
        if best is None or cost < best[0]:
            best = cost, steps
        effort += sum((1 + len(step.neighbours)) ** 3 for step in steps)
        cheaper_to_run = best[0] < _CHEAP + 100 * effort
        if cheaper_to_run or effort > _MOST_EFFORT or (best[0] > _HOPELESS and attempt >= len(scores) - 1):
            break
    assert best is not None
    return JunctionTree(tuple(best[1]), _cliques(best[1], tuple(kept), priority))


def _greedy_elimination(
    moral: nx.Graph, kept: set[Ref], score: Callable[[Neighbours, Ref], tuple[int, int]], ties: Mapping[Ref, int]
) -> list[Step]:
    neighbours = {variable: set(moral[variable]) for variable in moral}
    current = {variable: score(neighbours, variable) for variable in neighbours if variable not in kept}
    heap = [(value, ties[variable], variable) for variable, value in current.items()]
    heapq.heapify(heap)
    steps = []
    while current:
        value, _, variable = heapq.heappop(heap)
        if current.get(variable) != value:
            continue
        del current[variable]
        around = neighbours.pop(variable)
        steps.append(Step(variable, frozenset(around)))
        touched = set(around)
        for one in around:
            neighbours[one].discard(variable)
        for one in around:
            added = around - neighbours[one] - {one}
            for other in added:  # a new edge changes the fill of the variables next to both its ends
                touched |= neighbours[one] & neighbours[other]
            neighbours[one] |= added
        for one in touched - kept:
            current[one] = score(neighbours, one)
            heapq.heappush(heap, (current[one], ties[one], one))
    return steps


def _cliques(steps: Sequence[Step], kept: tuple[Ref, ...], priority: Mapping[Ref, int]) -> tuple[Clique, ...]:
    """Built from the root down. A variable whose neighbours are a whole clique joins it."""
    when = {step.variable: time for time, step in enumerate(steps)}
    frontals: list[list[Ref]] = [list(kept)] if kept else []
    separators: list[frozenset[Ref]] = [frozenset()] if kept else []
    parents: list[int | None] = [None] if kept else []
    owner: dict[Ref, int] = {}
    for step in reversed(steps):
        later = [variable for variable in step.neighbours if variable in when]
        parent = owner[min(later, key=when.__getitem__)] if later else 0 if kept else None
        joins = parent is not None and len(step.neighbours) == len(frontals[parent]) + len(separators[parent])
        if parent is not None and joins and not (kept and parent == 0):
            frontals[parent].insert(0, step.variable)
            owner[step.variable] = parent
        else:
            owner[step.variable] = len(frontals)
            frontals.append([step.variable])
            separators.append(step.neighbours)
            parents.append(parent)
    last = len(frontals) - 1
    return tuple(
        Clique(tuple(frontal), tuple(sorted(separator, key=priority.__getitem__)), None if up is None else last - up)
        for frontal, separator, up in zip(frontals[::-1], separators[::-1], parents[::-1], strict=True)
    )
