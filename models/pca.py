"""Principal components: factor analysis in the limit of no noise, here with more columns than rows.

x ~ N(0, I)
y = bias + C x + v,   v ~ N(0, ε I),   ε → 0
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 3, bias=0, noise=1)
y = graph.gaussian("y", 500, noise=0, observed=True)
graph.edge(x, y)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 500)) + rng.normal(size=(60, 500))

    fit = gm.fit(graph, data)
    least = (np.linalg.svd(data - data.mean(0), compute_uv=False)[3:] ** 2).sum()

    print(gm.explain(graph).algorithm)
    print(f"Squared error {fit.cost:.2f}: {fit.cost / least:.6f} times the least possible, by the SVD")
