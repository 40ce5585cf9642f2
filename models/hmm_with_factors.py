"""An HMM that emits from factor analysers: two states that differ only in which sensors move together.

s[t] ~ Categorical(T[s[t-1]]),   x[t] ~ N(0, I)
y[t] = bias[s[t]] + C[s[t]] x[t] + v,   v ~ N(0, R),   R diagonal
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
x = graph.gaussian("x", bias=0, noise=1)
y = graph.gaussian("y", 6, noise="diag", observed=True)
graph.edge(s.lag(1), s)
graph.edge(x, y)
graph.switch(s, y, only=["bias", "x->y"])

if __name__ == "__main__":
    truth = {"s.initial": [0.5, 0.5], "s.table": [[0.95, 0.05], [0.05, 0.95]], "y.noise": 0.3}
    truth["x->y"] = np.array([[1, 1, 1, 1, 1, 1], [1, 1, 1, -1, -1, -1]])[:, :, None]
    drawn = gm.sample(graph.with_params(truth), 1000)

    fit = gm.fit(graph, drawn["y"], tol=1e-6)
    agreement = (gm.decode(fit.graph, drawn["y"])["s"] == drawn["s"]).mean()  # the states may be swapped

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"The state is right in {max(agreement, 1 - agreement):.1%} of the rows. Its loadings, up to sign:")
    print(fit.graph.params["x->y"][:, :, 0].round(2))
