"""A hidden Markov decision tree: two gates pick one of four regressions, and each gate remembers its last decision.

P(top[t] = i)  ∝ A[top[t-1], i] exp((G u[t])[i])
P(low[t] = j)  ∝ B[top[t], low[t-1], j] exp((H[top[t]] u[t])[j])
y[t] = bias[top[t], low[t]] + D[top[t], low[t]] u[t] + v,   v ~ N(0, R)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
u = graph.input("u", 2)
top, low = graph.discrete("top", 2), graph.discrete("low", 2)
y = graph.gaussian("y", observed=True)
graph.edge(u, y)
graph.edge(top, low)
graph.switch(top, low)
for gate in (top, low):
    graph.edge(gate.lag(1), gate)
    graph.edge(u, gate)
    graph.switch(gate, y, only=["bias", "u->y"])

slow, fast = [[0.97, 0.03], [0.03, 0.97]], [[0.8, 0.2], [0.2, 0.8]]
truth = {"top.initial": [0.5, 0.5], "top.table": slow, "u->top": [[0, 0], [1.5, 0]]}
truth |= {"low.initial": [0.5, 0.5], "low.table": [fast, fast], "u->low": [[[0, 0], [0, 2]], [[0, 0], [0, -2]]]}
truth |= {"y.bias": [[[-3], [-1]], [[1], [3]]], "u->y": [[[[0.5, 0]], [[0, 0.5]]], [[[0, -0.5]], [[-0.5, 0]]]]}
truth = graph.with_params(truth | {"y.noise": 0.2})

if __name__ == "__main__":
    drawn = gm.sample(truth, 1000, inputs={"u": np.random.default_rng(0).normal(size=(1000, 2))})
    data = {"u": drawn["u"], "y": drawn["y"]}

    fitted = gm.fit(graph, data, tol=1e-5).graph
    agreement = np.mean(gm.decode(fitted, data)["top"] == drawn["top"])  # the fit may number the states either way

    print(f"The top decision is right in {max(agreement, 1 - agreement):.1%} of the rows")
    for name, gate in {"top": fitted.params["u->top"], "lower": fitted.params["u->low"]}.items():
        print(f"How far each input sways the {name} decision: {np.ptp(gate, axis=-2).round(1).tolist()}")
