"""Coupled HMMs: find which of two noisy signals follows the other.

a[t] ~ Categorical(T_a[a[t-1], b[t-1]]),   y_a[t] ~ N(μ_a[a[t]], R_a)
b[t] ~ Categorical(T_b[b[t-1], a[t-1]]),   y_b[t] ~ N(μ_b[b[t]], R_b)
"""

import gmengine as gm

graph = gm.Graph()
a, b = graph.discrete("a", 2), graph.discrete("b", 2)
for own, other in ((a, b), (b, a)):
    graph.edge(own.lag(1), own)
    graph.edge(other.lag(1), own)
    graph.switch(own, graph.gaussian(f"y_{own.name}", observed=True), only=["bias"])

if __name__ == "__main__":
    truth = {"a.table": [[[0.9, 0.1]] * 2, [[0.1, 0.9]] * 2]}  # a takes no notice of b
    truth["b.table"] = [[[0.98, 0.02], [0.4, 0.6]], [[0.6, 0.4], [0.02, 0.98]]]  # b moves to where a was
    for name in "ab":
        truth |= {f"{name}.initial": [0.5, 0.5], f"y_{name}.bias": [-1, 1], f"y_{name}.noise": 0.3}
    data = gm.sample(graph.with_params(truth), 2000, hidden=False)

    fit = gm.fit(graph, data)

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    for own, other in ("ab", "ba"):
        table = fit.graph.params[f"{own}.table"]
        print(f"  {other} moves the next state of {own} by {abs(table[:, 0] - table[:, 1]).mean():.2f} in probability")
