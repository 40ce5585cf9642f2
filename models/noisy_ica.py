"""Noisy ICA: two sources, heard by six sensors of very unequal quality, with readings missing.

x = g(w),             w ~ N(0, I)
y = bias + C x + v,   v ~ N(0, diag(R))
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.nonlinear("x", 2)
y = graph.gaussian("y", 6, noise="diag", observed=True)
graph.edge(x, y)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    drawn = gm.sample(graph.with_params({"x->y": rng.normal(size=(6, 2)), "y.noise": [0.1, 0.1, 0.3, 1, 5, 10]}), 1000)
    gappy = np.where(rng.random((1000, 6)) < 0.05, np.nan, drawn["y"])

    def error(model, data):
        sources = gm.infer(gm.fit(model, data, restarts=1).graph, data)["x"].mean
        return 1 - (np.corrcoef(sources.T, drawn["x"].T)[:2, 2:] ** 2).max(0).mean()

    noisy, classic = error(graph, gappy), error(gm.templates.ica(6, 2), drawn["y"])
    print(gm.explain(graph).algorithm)
    print(f"It misses {noisy:.1%} of the sources' variance: {noisy / classic:.2f} times what classic ICA does")
