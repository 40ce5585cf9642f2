"""A constrained HMM: a robot wanders over a 5 × 5 floor, and maps it from the strength of three beacons alone.

s[t] is s[t-1] or one of its neighbours on the grid, with fixed probabilities
y[t] ~ N(μ[s[t]], r I),   where the map μ is learnt
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 25, table=gm.grid_table((5, 5)), initial=np.full(25, 1 / 25))
y = graph.gaussian("y", 3, noise="spherical", observed=True)
graph.edge(s.lag(1), s)
graph.switch(s, y, only=["bias"])

if __name__ == "__main__":
    places, beacons = np.indices((5, 5)).reshape(2, -1).T, np.array([[-2, -1], [6, 0], [2, 7]])
    strengths = -np.linalg.norm(places[:, None] - beacons, axis=2)
    walk = gm.sample(graph.with_params({"y.bias": strengths, "y.noise": 0.1}), 2000)

    fit = gm.fit(graph, walk["y"], restarts=2, tol=1e-5)
    path = gm.decode(fit.graph, walk["y"])["s"]

    cells = np.arange(25).reshape(5, 5)  # no walk can tell a map from its turns and mirror images
    images = [np.rot90(side, turns).ravel() for side in (cells, cells.T) for turns in range(4)]
    print(f"In the right cell for {max((image[path] == walk['s']).mean() for image in images):.1%} of the walk")
    print(f"Noise variance: {fit.graph.params['y.noise']:.3f} (truly 0.1)")
