"""A state that is part discrete and part continuous: a signal that jumps between two levels, on a drifting baseline.

s[t] ~ Categorical(T[s[t-1]])
x[t] = a x[t-1] + w,            w ~ N(0, Q)
y[t] = μ[s[t]] + x[t] + v,      v ~ N(0, R)
"""

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
x = graph.gaussian("x", bias=0, noise=gm.Param(0.1))
y = graph.gaussian("y", observed=True)
graph.edge(s.lag(1), s)
graph.edge(x.lag(1), x)
graph.edge(s, y, gm.Param([[-0.5, 0.5]]))  # without these two starts, the baseline may take the jumps too
graph.edge(x, y, 1)

if __name__ == "__main__":
    truth = {"s.initial": [0.5, 0.5], "s.table": [[0.9, 0.1], [0.1, 0.9]], "s->y": [[-1, 1]], "y.noise": 0.05}
    drawn = gm.sample(graph.with_params(truth | {"x[t-1]->x": 0.98, "x.noise": 0.04, "x.initial_mean": 0}), 500)

    print(gm.explain(graph).algorithm)
    for name, model in (("with the baseline", graph), ("a plain HMM", gm.templates.hmm(1, 2))):
        fit = gm.fit(model, drawn["y"], tol=1e-4)
        agreement = (gm.infer(fit.graph, drawn["y"])["s"].probs.argmax(1) == drawn["s"]).mean()  # or swapped
        print(f"  {name}: right in {max(agreement, 1 - agreement):.1%} of the rows ({fit.method})")
