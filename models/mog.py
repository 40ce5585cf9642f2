"""A mixture of Gaussians: find three clusters in the plane.

s ~ Categorical(π)
y ~ N(μ[s], R[s])
"""

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 3)
y = graph.gaussian("y", 2, observed=True)
graph.switch(s, y)

if __name__ == "__main__":
    weights, means = [0.5, 0.3, 0.2], [[0, 0], [5, 0], [2, 5]]
    truth = graph.with_params({"s.table": weights, "y.bias": means, "y.noise": [[1, 0.5], [0.5, 1]]})
    data = gm.sample(truth, 1000, hidden=False)

    fit = gm.fit(graph, data)
    found = fit.graph.params

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    for weight, mean, k in zip(weights, means, (-found["s.table"]).argsort(), strict=True):
        print(f"  weight {found['s.table'][k]:.2f} at {found['y.bias'][k].round(1)}, truly {weight} at {mean}")
