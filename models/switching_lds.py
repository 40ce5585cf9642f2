"""A switching linear dynamical system: tell from noisy positions when an object turns left and when right.

s[t] ~ Categorical(T[s[t-1]])
x[t] = b[s[t]] + A[s[t]] x[t-1] + w,   w ~ N(0, Q[s[t]])
y[t] = bias + C x[t] + v,              v ~ N(0, R),   R diagonal
"""

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
x = graph.gaussian("x", 2)
y = graph.gaussian("y", 2, noise="diag", observed=True)
graph.edge(s.lag(1), s)
graph.edge(x.lag(1), x)
graph.switch(s, x, only=["bias", "x[t-1]->x", "noise"])
graph.edge(x, y)

if __name__ == "__main__":
    truth = {"s.initial": [0.5, 0.5], "s.table": [[0.97, 0.03], [0.03, 0.97]], "x.initial_mean": [2, 0]}
    truth |= {"x[t-1]->x": [[[0.9, -0.4], [0.4, 0.9]], [[0.9, 0.4], [-0.4, 0.9]]], "x.noise": 0.1}
    drawn = gm.sample(graph.with_params(truth | {"x->y": 1, "y.noise": 0.05}), 300)

    fit = gm.fit(graph, drawn["y"], tol=1e-4, restarts=2)
    posterior = gm.infer(fit.graph, drawn["y"])
    agreement = (posterior["s"].probs.argmax(1) == drawn["s"]).mean()  # the fit may number the states either way

    print(f"{gm.explain(graph).algorithm}: log-likelihood about {fit.log_likelihood:.2f}")
    print(posterior.reason)
    print(f"The turn is right in {max(agreement, 1 - agreement):.1%} of the rows")
