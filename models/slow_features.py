"""Slow feature analysis: the directions in the data that change most slowly.

x[t] = diag(λ) x[t-1] + w,   w ~ N(0, diag(Q))
y[t] = bias + C x[t],        C square
"""

import numpy as np
from scipy import linalg

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 3, bias=0, noise="diag", initial="stationary")
y = graph.gaussian("y", 3, noise=0, observed=True)
graph.edge(x.lag(1), x, gm.Param(np.diag([0.9, 0.6, 0.3]), free=np.eye(3, dtype=bool)))
graph.edge(x, y)

if __name__ == "__main__":
    mixing = np.random.default_rng(0).normal(size=(3, 3))
    truth = {"x[t-1]->x": np.diag([0.97, 0.7, 0.1]), "x.noise": np.ones(3), "x->y": mixing}
    data = gm.sample(graph.with_params(truth), 1000)["y"]

    fit = gm.fit(graph, data, restarts=1)
    features = gm.infer(fit.graph, data)["x"].mean
    # The classical solution: the least variance of the steps, for a given variance of the values.
    classical = data @ linalg.eigh(np.cov(np.diff(data, axis=0).T), np.cov(data.T))[1]
    match = np.abs(np.corrcoef(features.T, classical.T)[:3, 3:]).max(0)

    print(f"Persistence: {np.sort(np.diag(fit.graph.params['x[t-1]->x'])).round(2)} (truly 0.1, 0.7, 0.97)")
    print(f"Correlation with the generalised eigenvectors: at least {match.min():.4f}")
