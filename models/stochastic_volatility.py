"""Stochastic volatility: a hidden autoregression sets the logarithm of the returns' spread.

x[t] = weight x[t-1] + N(0, noise)
y[t] ~ N(0, (std exp(x[t]))²)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 1, bias=0, initial="stationary")
graph.edge(x.lag(1), x)
graph.edge(x, graph.observed("y", "normal", mean=0), 1, to="std")

if __name__ == "__main__":
    drawn = gm.sample(graph.with_params({"x[t-1]->x": 0.97, "x.noise": 0.02, "y.std": 0.01}), 1500)

    fit = gm.fit(graph, drawn["y"])
    found = gm.infer(fit.graph, drawn["y"])["x"].mean[:, 0]

    weight, error = fit.graph.params["x[t-1]->x"].item(), fit.standard_errors()["x[t-1]->x"].item()
    print(f"Persistence: {weight:.3f} ± {error:.3f} (truly 0.97), by the method {fit.method}")
    print(f"Correlation with the true log volatility: {np.corrcoef(found, drawn['x'][:, 0])[0, 1]:.2f}")
