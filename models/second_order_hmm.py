"""A second-order HMM: the rhythm low, low, high, high, of which one earlier state predicts nothing.

s[t] ~ Categorical(T[s[t-2], s[t-1]])
y[t] ~ N(μ[s[t]], R)
"""

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
y = graph.gaussian("y", observed=True)
graph.edge(s.lag(2), s)
graph.edge(s.lag(1), s)
graph.switch(s, y, only=["bias"])

if __name__ == "__main__":
    truth = {"s.initial": [0.5, 0.5], "s.table": [[[0.05, 0.95]] * 2, [[0.95, 0.05]] * 2]}
    data = gm.sample(graph.with_params(truth | {"y.bias": [-1, 1], "y.noise": 0.4}), 1000)["y"]

    fit = gm.fit(graph, data, tol=1e-6)
    first_order = gm.fit(gm.templates.hmm(1, 2, tied=True), data, tol=1e-6)

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"That is {fit.log_likelihood - first_order.log_likelihood:.0f} nats above a first-order HMM")
    print(f"The next eight rows: {gm.forecast(fit.graph, data, 8)['y'].mean.ravel().round(2)}")
