"""One exact EM iteration of a factorial HMM, beside the same model flattened into one chain.

The two M steps differ, since the flat model has a mean and a row of transitions for each joint state. So the answers
are the log-likelihood at the start, and the factorial parameters after one step that each E step leads to.
"""

import logging
from functools import partial, reduce

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor
from benchmarks.timing import Answer, Contender, Race

ITERATIONS = 5
PEER_ITERATIONS = 1  # each takes seconds


def factorial_race(rows: int, chains: int, states: int, dim: int) -> Race:
    rng, template = np.random.default_rng(0), gm.templates.factorial_hmm(dim, states, chains)
    true, start = {"y.noise": np.eye(dim) / 2}, {"y.bias": np.zeros(dim), "y.noise": np.eye(dim)}
    for m in range(chains):
        weight = rng.normal(size=(dim, states))
        for values, stay, error in ((true, 0.9, 0.0), (start, 0.7, 0.3)):
            values[f"s{m}.initial"] = np.full(states, 1 / states)
            values[f"s{m}.table"] = stay * np.eye(states) + (1 - stay) * rng.dirichlet(np.full(states, 5), states)
            values[f"s{m}->y"] = weight + error * rng.normal(size=weight.shape)
    data = np.ascontiguousarray(gm.sample(template.with_params(true), rows)["y"])
    # (joint states, chains * states): each joint state as the chains' one-hot vectors, side by side
    design = np.eye(states)[np.indices([states] * chains).reshape(chains, -1).T].reshape(-1, chains * states)

    def contender(name: str, graph: gm.Graph) -> Contender:
        def fit(iterations: int) -> gm.Fit:
            return gm.fit(graph, data, method="exact", max_iter=iterations, tol=0, accelerate=False)

        def answer() -> Answer:
            stepped = fit(1)
            params = stepped.graph.params
            tables = np.stack([params[f"s{m}.table"] for m in range(chains)])
            return {"start": stepped.history[:1], "tables": tables, "means": _means(params, design, chains)}

        return Contender(name, partial(fit, 1 + ITERATIONS), partial(fit, 1), ITERATIONS, answer=answer)

    ours = contender("template", template.with_params(start))
    by_hand = contender("by hand", _by_hand(dim, states, chains).with_params(start))
    # Forward, backward and the counts each contract the joint table once for each chain.
    floor = Floor(rows * 3 * chains * states ** (chains + 1), FLOAT * data.size)
    return Race(ours, by_hand, [_hmmlearn(data, start, design, chains)], floor)


def _by_hand(dim: int, states: int, chains: int) -> gm.Graph:
    graph = gm.Graph()
    y = graph.gaussian("y", dim, observed=True)
    for m in range(chains):
        s = graph.discrete(f"s{m}", states)
        graph.edge(s, y)
        graph.edge(s.lag(1), s)
    return graph


def _means(params: Answer, design: np.ndarray, chains: int) -> np.ndarray:
    """Of each joint state."""
    return params["y.bias"] + design @ np.hstack([params[f"s{m}->y"] for m in range(chains)]).T


def _hmmlearn(data: np.ndarray, start: Answer, design: np.ndarray, chains: int) -> Contender:
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)  # it notes on every fit that there are few rows

    class Recording(GaussianHMM):
        def _do_mstep(self, stats: Answer) -> None:
            self.statistics = stats
            super()._do_mstep(stats)

    def fit(iterations: int) -> Recording:
        options = {"covars_prior": 0, "tol": -np.inf, "init_params": "", "implementation": "scaling"}
        model = Recording(len(design), "tied", n_iter=iterations, **options)
        model.startprob_ = reduce(np.kron, [start[f"s{m}.initial"] for m in range(chains)])
        model.transmat_ = reduce(np.kron, [start[f"s{m}.table"] for m in range(chains)])
        model.means_, model.covars_ = _means(start, design, chains), start["y.noise"].copy()
        return model.fit(data)

    def answer() -> Answer:
        model = fit(1)
        sums = model.statistics
        counts = np.stack([own.T @ sums["trans"] @ own for own in np.split(design, chains, axis=1)])
        weights = np.linalg.lstsq(design.T * sums["post"] @ design, design.T @ sums["obs"], rcond=1e-10)[0]
        tables = counts / counts.sum(2, keepdims=True)
        return {"start": np.array(model.monitor_.history), "tables": tables, "means": design @ weights}

    return Contender("hmmlearn", partial(fit, 1 + PEER_ITERATIONS), partial(fit, 1), PEER_ITERATIONS, answer=answer)
