"""The generative topographic mapping: a grid of points, bent smoothly through the data.

s ~ Uniform(the points of the grid)
φ = Φ[:, s],             fixed bumps along the grid
y = bias + W φ + v,      v ~ N(0, r I)
"""

import numpy as np

import gmengine as gm

grid, centres = np.linspace(-1, 1, 30), np.linspace(-1, 1, 6)
graph = gm.Graph()
s = graph.discrete("s", 30, table=np.full(30, 1 / 30))
bumps = graph.gaussian("bumps", 6, bias=0, noise=0)
y = graph.gaussian("y", 2, noise="spherical", observed=True)
graph.edge(s, bumps, basis := np.exp(-(((grid - centres[:, None]) / 0.6) ** 2)))
graph.edge(bumps, y)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    along = rng.uniform(-2, 2, 400)
    data = np.column_stack([along, np.sin(2 * along)]) + 0.1 * rng.normal(size=(400, 2))

    # It starts as a straight line along the first principal component, so that the grid does not fold.
    axis = np.linalg.svd(data - data.mean(0), full_matrices=False)[2][0]
    line = np.outer(axis, np.linalg.lstsq(basis.T, 2 * grid)[0])
    fit = gm.fit(graph.with_params({"bumps->y": line, "y.bias": data.mean(0), "y.noise": 0.3}), data, tol=1e-5)
    place = gm.infer(fit.graph, data)["s"].probs @ grid

    print(f"Correlation with the true place along the curve: {abs(np.corrcoef(place, along)[0, 1]):.3f}")
    print(f"Noise variance: {fit.graph.params['y.noise']:.4f} (truly 0.01)")
