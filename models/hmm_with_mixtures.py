"""An HMM that emits from mixtures of Gaussians: two states whose clusters lie between each other's.

s[t] ~ Categorical(T[s[t-1]])
c[t] ~ Categorical(π[s[t]])
y[t] ~ N(μ[s[t], c[t]], R[s[t], c[t]])
"""

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
c = graph.discrete("c", 2)
y = graph.gaussian("y", observed=True)
graph.edge(s.lag(1), s)
graph.edge(s, c)
graph.switch(s, y)
graph.switch(c, y)

if __name__ == "__main__":
    truth = {"s.initial": [0.5, 0.5], "s.table": [[0.95, 0.05], [0.05, 0.95]], "c.table": [[0.5, 0.5], [0.7, 0.3]]}
    drawn = gm.sample(graph.with_params(truth | {"y.bias": [[[-3], [1]], [[-1], [3]]], "y.noise": 0.25}), 1000)

    print(gm.explain(graph).algorithm)
    for name, model in (("mixtures", graph), ("single Gaussians", gm.templates.hmm(1, 2))):
        fit = gm.fit(model, drawn["y"], tol=1e-6)
        agreement = (gm.decode(fit.graph, drawn["y"])["s"] == drawn["s"]).mean()  # the states may be swapped
        print(f"  {name}: right in {max(agreement, 1 - agreement):.1%}, log-likelihood {fit.log_likelihood:.2f}")
