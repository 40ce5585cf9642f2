"""A mixture of factor analysers: two clusters in six dimensions, each stretched along its own line.

s ~ Categorical(π),   x ~ N(0, 1)
y = μ[s] + C[s] x + v,   v ~ N(0, R),   R diagonal
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
x = graph.gaussian("x", 1, bias=0, noise=1)
y = graph.gaussian("y", 6, noise="diag", observed=True)
graph.edge(x, y)
graph.switch(s, y, only=["bias", "x->y"])

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    means, loadings = 2 * rng.normal(size=(2, 6)), rng.normal(size=(2, 6, 1))
    truth = graph.with_params({"s.table": [0.6, 0.4], "y.bias": means, "x->y": loadings, "y.noise": 0.2})
    drawn = gm.sample(truth, 1000)

    fit = gm.fit(graph, drawn["y"])
    agreement = (gm.decode(fit.graph, drawn["y"])["s"] == drawn["s"]).mean()

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"At the true parameters: {gm.log_likelihood(truth, drawn['y']):.2f}")
    print(f"Rows put in the right cluster: {max(agreement, 1 - agreement):.1%}")
