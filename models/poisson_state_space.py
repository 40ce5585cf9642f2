"""A Poisson state-space model: recover the drive that five neurons share from their counts of spikes.

x[t] = a x[t-1] + w,   w ~ N(0, 0.05)
y[t] ~ Poisson(rate exp(C x[t]))
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", bias=0, noise=0.05)  # a fixed noise sets the scale of x
y = graph.poisson("y", 5)
graph.edge(x.lag(1), x)
graph.edge(x, y)

if __name__ == "__main__":
    truth = {"x[t-1]->x": 0.95, "x.initial_mean": 0, "y.rate": [1, 2, 3, 4, 5]}
    drawn = gm.sample(graph.with_params(truth | {"x->y": [[1], [0.8], [-0.6], [0.5], [-1]]}), 500)

    fit = gm.fit(graph, drawn["y"], tol=1e-5)
    drive = gm.infer(fit.graph, drawn["y"])["x"].mean

    print(f"{gm.explain(graph).algorithm}: log-likelihood at least {fit.log_likelihood:.2f}")
    print(fit.reason)
    print(f"Persistence: {fit.graph.params['x[t-1]->x'].item():.2f} (truly 0.95)")
    print(f"Correlation with the true drive, up to sign: {abs(np.corrcoef(drive.T, drawn['x'].T)[0, 1]):.2f}")
