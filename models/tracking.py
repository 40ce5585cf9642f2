"""Tracking by range and bearing. A function on an edge gives the readings, and the bearing wraps around.

x[t] = (position + velocity, velocity)[t-1] + N(0, shocks)
y[t] = (range, bearing) of the position + N(0, noise)
"""

import numpy as np

import gmengine as gm


def range_and_bearing(x):
    return np.column_stack([np.hypot(x[:, 0], x[:, 1]), np.arctan2(x[:, 1], x[:, 0])])


shocks = 0.01 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))

graph = gm.Graph()
x = graph.gaussian("x", 4, bias=0, noise=shocks, initial=([-100, 30, 0, -1], [25, 25, 0.1, 0.1]))
y = graph.gaussian("y", 2, bias=0, noise=[1, 0.03**2], observed=True, angles=[1])
graph.edge(x.lag(1), x, np.kron([[1, 1], [0, 1]], np.eye(2)))
graph.edge(x, y, function=range_and_bearing)

if __name__ == "__main__":
    drawn = gm.sample(graph, 100)

    print(f"The bearing wraps {np.sum(np.abs(np.diff(drawn['y'][:, 1])) > np.pi)} times")
    for mode in ("filter", "smooth"):
        misses = gm.infer(graph, drawn["y"], mode=mode)["x"].mean[:, :2] - drawn["x"][:, :2]
        print(f"Error of position, {mode}: {np.sqrt((misses**2).sum(1).mean()):.2f}")
