"""A linear mixed model. Each subject has an intercept and a slope of their own, drawn once for their sequence.

x ~ N(0, Q), for each subject
y[t] = (bias + x[0]) + (weight + x[1]) days[t] + N(0, noise)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 2, bias=0, per_sequence=True)
days = graph.input("days")
y = graph.gaussian("y", observed=True)
graph.edge(x, y, [1, 0] + days * [0, 1])
graph.edge(days, y)

if __name__ == "__main__":
    truth = graph.with_params({"x.noise": np.diag([25.0**2, 6.0**2]), "y.bias": 250, "days->y": 10, "y.noise": 25**2})
    subjects = gm.sample(truth, [10] * 200, inputs={"days": np.arange(10)}, hidden=False)

    fit = gm.fit(graph, subjects)
    spreads = np.sqrt(np.diag(fit.graph.params["x.noise"]))

    print(f"Mean slope: {fit.graph.params['days->y'].item():.1f} ± {fit.standard_errors()['days->y'].item():.1f}")
    print(f"Spread of intercepts: {spreads[0]:.1f} (truly 25). Spread of slopes: {spreads[1]:.1f} (truly 6)")
