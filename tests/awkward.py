"""A graph and data whose every name would break a format that took it for markup."""

import numpy as np
import pandas as pd

import gmengine as gm

STATE = '<b id="leak">&amp;\\N'
OUTPUT = "$a_{1}$ %#^~'温度]"
LABELS = ["_$\\frac{$", "</svg><script>"]
COLUMNS = ["$\\bad$ é", '"<i>&{x}\\']


def awkward_graph():
    graph = gm.Graph()
    state = graph.discrete(STATE, LABELS)
    graph.edge(state.lag(1), state)
    graph.switch(state, graph.gaussian(OUTPUT, 2, observed=True))
    return graph


def awkward_fit():
    values = np.random.default_rng(0).normal(size=(40, 2)) + 4 * (np.arange(40) // 10 % 2)[:, None]
    frame = pd.DataFrame(values, columns=COLUMNS, index=pd.Index([f"${row}^$" for row in range(40)], name="<t>"))
    return gm.fit(awkward_graph(), frame, restarts=1, tol=1e-3), frame
