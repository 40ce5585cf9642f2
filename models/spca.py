"""Sensible (probabilistic) PCA: fill in the entries that are missing from a table.

x ~ N(0, I)
y = bias + C x + v,   v ~ N(0, r I)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 2, bias=0, noise=1)
y = graph.gaussian("y", 10, noise="spherical", observed=True)
graph.edge(x, y)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    truth = graph.with_params({"x->y": rng.normal(size=(10, 2)), "y.noise": 0.09})
    complete = gm.sample(truth, 500)["y"]
    gaps = rng.random(complete.shape) < 0.2
    data = np.where(gaps, np.nan, complete)

    fit = gm.fit(graph, data)
    filled = gm.infer(fit.graph, data)["y"].mean

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"Noise variance: {fit.graph.params['y.noise']:.3f} (truly 0.09)")
    print(f"Typical error in the {gaps.sum()} missing entries: {(filled - complete)[gaps].std():.2f}")
    print(f"The same with column means: {(np.nanmean(data, axis=0) - complete)[gaps].std():.2f}")
