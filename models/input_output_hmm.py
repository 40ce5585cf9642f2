"""An input-output HMM: the temperature turns a heater on and off, and sets what it draws while it is on.

P(s[t] = j) ∝ T[s[t-1], j] exp((W u[t])[j])
y[t] = bias[s[t]] + D[s[t]] u[t] + v,   v ~ N(0, R)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
u = graph.input("u")
s = graph.discrete("s", 2)
y = graph.gaussian("y", observed=True)
graph.edge(s.lag(1), s)
graph.edge(u, s)
graph.edge(u, y)
graph.switch(s, y, only=["bias", "u->y"])

if __name__ == "__main__":
    truth = {"s.initial": [0.5, 0.5], "s.table": [[0.9, 0.1], [0.1, 0.9]], "u->s": [[0], [-2]]}
    truth |= {"y.bias": [0, 3], "u->y": [[[0]], [[-1]]], "y.noise": 0.3}
    temperature = np.random.default_rng(1).normal(size=1500)
    data = gm.sample(graph.with_params(truth), 1500, inputs={"u": temperature}, hidden=False)

    fit = gm.fit(graph, data, tol=1e-6, restarts=2)
    off, on = fit.graph.params["y.bias"].ravel().argsort()
    weight = fit.graph.params["u->s"].ravel()

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"A degree colder raises the log odds of being on by {weight[off] - weight[on]:.2f} (truly 2)")
    for degrees in (-1, 1):
        ahead = gm.forecast(fit.graph, data, 3, inputs={"u": degrees})
        print(f"  the next three loads at {degrees:+} degrees: {ahead['y'].mean.ravel().round(2)}")
