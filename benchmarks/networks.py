"""Every marginal of a published Bayesian network, given values for a random half of its leaves.

The network is loaded, and pyAgrum's engines are built, outside the timing. Every timed run takes new cases, with other
leaves and other values, from a seeded stream that is the same for each contender. So no answer or plan can be reused.
"""

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gmengine as gm
from benchmarks.limits import FLOAT, Floor, cores
from benchmarks.timing import Answer, Contender, Race, Unavailable

SINGLE_CASES = 10  # in each timed run, one after another: some patterns of evidence cost far more than others

Case = dict[str, int]  # the number of each seen leaf's state


def network_race(cases: int, folder: Path, name: str) -> Race:
    """One case is a query of its own. More go to gmengine as one frame; pyAgrum can take them only one by one."""
    import pyagrum

    if not (path := folder / f"{name}.bif").is_file():
        raise Unavailable(f"there is no {path}. It is in the bnlearn repository; name its folder with --networks")
    graph = gm.load(path)
    with tempfile.TemporaryDirectory() as scratch:  # pyAgrum reads BIF in single precision, and XMLBIF in double
        gm.save(graph, copy := Path(scratch) / "network.bifxml")
        network = pyagrum.loadBN(str(copy))
    parents = {node: list(network.cpt(node).names[:0:-1]) for node in graph}
    leaves = [node for node in graph if not network.children(node)]
    drawn, units = (SINGLE_CASES, SINGLE_CASES) if cases == 1 else (cases, 1)

    def contender(label: str, convert: Callable[[list[Case]], Any], run: Callable[[Any], Any]) -> Contender:
        stream = (convert(_cases(graph, leaves, drawn, seed)) for seed in itertools.count())

        def answer() -> Answer:
            return {"marginals": np.vstack([np.hstack(marginals) for marginals in run(next(stream))])}

        return Contender(label, run, units=units, tolerance=1e-9, answer=answer, fresh=partial(next, stream))

    def ours(label: str, own: gm.Graph, prefix: str) -> Contender:
        def convert(batch: list[Case]) -> list:
            labelled = [{prefix + leaf: graph[leaf].states[state] for leaf, state in case.items()} for case in batch]
            return labelled if cases == 1 else [pd.DataFrame(labelled)]

        return contender(label, convert, partial(_marginals, own, [prefix + node for node in graph]))

    def peer(engine: Any, threads: int) -> Contender:
        ids = {node: network.idFromName(node) for node in graph}
        engine.setNumberOfThreads(threads)
        return contender(
            f"pyAgrum ({type(engine).__name__}, {threads} thread{'s' * (threads > 1)})",
            lambda batch: [{ids[leaf]: state for leaf, state in case.items()} for case in batch],
            partial(_pyagrum, engine, list(ids.values())),
        )

    kinds = pyagrum.LazyPropagation, pyagrum.ShaferShenoyInference
    peers = [peer(kind(network), threads) for kind in kinds for threads in sorted({1, cores()})]
    # Each entry of each table counts once towards the root and once away from it.
    entries, states = sum(table.size for table in graph.params.values()), sum(graph[node].dim for node in graph)
    floor = Floor(2 * cases * entries, FLOAT * (entries + cases * states))
    return Race(ours("template", graph, ""), ours("by hand", _by_hand(graph, parents, "my "), "my "), peers, floor)


def _by_hand(graph: gm.Graph, parents: dict[str, list[str]], prefix: str) -> gm.Graph:
    """Under other names and in another order, so that it shares no plan with the loaded graph."""
    twin, params = gm.Graph(), graph.params
    for node in reversed(list(graph)):
        twin.discrete(prefix + node, graph[node].states, table=params[f"{node}.table"])
    for node in graph:
        for parent in parents[node]:
            twin.edge(prefix + parent, prefix + node)
    return twin


def _cases(graph: gm.Graph, leaves: list[str], count: int, seed: int) -> list[Case]:
    values, rng = gm.sample(graph, count, seed=seed), np.random.default_rng([seed, 1])
    halves = (rng.permutation(len(leaves))[: len(leaves) // 2] for _ in range(count))
    return [
        {leaves[i]: graph[leaves[i]].states.index(values[leaves[i]][row]) for i in half}
        for row, half in enumerate(halves)
    ]


def _marginals(graph: gm.Graph, nodes: list[str], queries: list) -> list[list[np.ndarray]]:
    posteriors = (gm.infer(graph, evidence, method="exact") for evidence in queries)
    return [[posterior[node].probs for node in nodes] for posterior in posteriors]


def _pyagrum(engine: Any, nodes: list[int], cases: list[dict[int, int]]) -> list[list[np.ndarray]]:
    marginals = []
    for case in cases:
        engine.setEvidence(case)
        engine.makeInference()
        marginals.append([engine.posterior(node).toarray() for node in nodes])
    return marginals
