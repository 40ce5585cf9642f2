"""Data drawn from many clear states. The best optimum known is that of a fit from the truth."""

from collections.abc import Callable
from functools import partial

import numpy as np

import gmengine as gm

Planted = tuple[gm.Graph, gm.Graph, np.ndarray]  # the graph with no values, with the true ones, and the data


def planted(states: int, dim: int, rows: int, distribution: str | None = None, chain: bool = False) -> Planted:
    random = np.random.default_rng(states)
    centres, shares = random.normal(size=(states, dim)), random.dirichlet(np.full(states, 5.0))
    values = {
        None: {"y.bias": 2 * centres, "y.noise": np.ones((states, dim))},
        "gamma": {"y.mean": np.exp(0.8 * centres), "y.shape": 10},
        "student_t": {"y.location": 3 * centres, "y.scale": 1, "y.df": 4},
        "poisson": {"y.rate": 15 * np.exp(0.7 * centres)},
        "von_mises": {"y.direction": random.uniform(-3, 3, centres.shape), "y.concentration": 6},
    }[distribution]
    values |= {"s.table": 0.8 * np.eye(states) + 0.2 * shares, "s.initial": shares} if chain else {"s.table": shares}
    settings = {"distribution": distribution} if distribution else {"noise": "diag"}
    graph = (gm.templates.hmm if chain else gm.templates.mog)(dim, states, **settings)
    truth = graph.with_params(values)
    return graph, truth, gm.sample(truth, rows)["y"]


PLANTED: dict[str, tuple[str, Callable[[], Planted]]] = {
    "planted-8": ("Mixture, 8 states, 4-D, 2,000 rows", partial(planted, 8, 4, 2000)),
    "planted-16": ("Mixture, 16 states, 8-D, 20,000 rows", partial(planted, 16, 8, 20_000)),
    "planted-64": ("Mixture, 64 states, 12-D, 30,000 rows", partial(planted, 64, 12, 30_000)),
    "planted-hmm": ("HMM, 24 states, 6-D, 10,000 rows", partial(planted, 24, 6, 10_000, chain=True)),
    "planted-gamma": ("Gamma HMM, 12 states, 6-D, 5,000 rows", partial(planted, 12, 6, 5000, "gamma", True)),
    "planted-t": ("Student-t mixture, 8 states, 5-D, 3,000 rows", partial(planted, 8, 5, 3000, "student_t")),
    "planted-counts": ("Poisson mixture, 32 states, 10-D, 20,000 rows", partial(planted, 32, 10, 20_000, "poisson")),
    "planted-angles": ("Von Mises mixture, 10 states, 5-D, 5,000 rows", partial(planted, 10, 5, 5000, "von_mises")),
}
