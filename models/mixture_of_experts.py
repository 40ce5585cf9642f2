"""A mixture of experts: a gate hands each input to one of two regressions, which meet at a kink.

P(s = j) ∝ π[j] exp((W u)[j])
y = bias[s] + D[s] u + v,   v ~ N(0, R)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
u = graph.input("u")
s = graph.discrete("s", 2)
y = graph.gaussian("y", observed=True)
graph.edge(u, s)
graph.edge(u, y)
graph.switch(s, y, only=["bias", "u->y"])

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    outside = rng.uniform(-3, 3, 600)  # heating below 1 degree, and cooling above
    load = np.where(outside + rng.logistic(0, 0.2, 600) < 1, 2 - outside, 2 * outside - 1) + rng.normal(0, 0.2, 600)

    fitted = gm.fit(graph, {"u": outside, "y": load}, restarts=2, tol=1e-6).graph
    odds, weight = np.log(fitted.params["s.table"]), fitted.params["u->s"].ravel()

    print("The experts' slopes are {:.2f} and {:.2f} (truly -1 and 2)".format(*np.sort(fitted.params["u->y"].flat)))
    print(f"The gate turns at {(odds[0] - odds[1]) / (weight[1] - weight[0]):.2f} (truly 1)")
    print(f"Loads expected at -2 and 2.5: {gm.infer(fitted, {'u': [-2, 2.5]})['y'].mean.ravel().round(2)} (truly 4)")
