"""A left-to-right HMM: the four stages of a process, which come in order and last for varying times.

s[0] = 0;   s[t] is s[t-1] or s[t-1] + 1, by T[s[t-1]]
y[t] ~ N(μ[s[t]], R)
"""

import numpy as np

import gmengine as gm


def stay_or_advance(stay: float) -> np.ndarray:
    return np.diag([stay, stay, stay, 1]) + np.diag([1 - stay] * 3, 1)


graph = gm.Graph()
s = graph.discrete("s", 4, table=gm.Param(stay_or_advance(0.8)), initial=[1, 0, 0, 0])  # EM keeps the zeros
y = graph.gaussian("y", observed=True)
graph.edge(s.lag(1), s)
graph.switch(s, y, only=["bias"])

if __name__ == "__main__":
    truth = {"s.table": stay_or_advance(0.9), "y.bias": [0, 3, -2, 1], "y.noise": 1}
    drawn = gm.sample(graph.with_params(truth), [60] * 30)
    data = [sequence["y"] for sequence in drawn]

    fit = gm.fit(graph, data)
    right = gm.decode(fit.graph, data)["s"] == np.concatenate([sequence["s"] for sequence in drawn])

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"The stage is right in {right.mean():.1%} of the rows")
    print(f"Levels: {fit.graph.params['y.bias'].ravel().round(2)}")
    print(f"Mean lengths of the first three: {(1 / fit.graph.params['s.table'].diagonal(1)).round(1)}")
