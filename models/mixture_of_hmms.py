"""A mixture of HMMs: sort whole sequences into those that linger in a state and those that flicker.

k ~ Categorical(π),   once for each sequence
s[t] ~ Categorical(T[k, s[t-1]])
y[t] ~ N(μ[k, s[t]], R)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
k = graph.discrete("k", 2, per_sequence=True)
s = graph.discrete("s", 2)
y = graph.gaussian("y", observed=True)
graph.edge(k, s)
graph.edge(s.lag(1), s)
graph.switch(k, y, only=["bias"])
graph.switch(s, y, only=["bias"])

if __name__ == "__main__":
    truth = {"k.table": [0.5, 0.5], "s.initial": [0.5, 0.5], "y.bias": [[[-1], [1]], [[-1], [1.5]]], "y.noise": 0.3}
    truth["s.table"] = [[[0.9, 0.1], [0.1, 0.9]], [[0.4, 0.6], [0.6, 0.4]]]
    drawn = gm.sample(graph.with_params(truth), [40] * 50)
    data = [sequence["y"] for sequence in drawn]

    fit = gm.fit(graph, data, tol=1e-6)
    kinds = gm.infer(fit.graph, data)["k"].probs[::40].argmax(1)
    agreement = np.mean(kinds == [sequence["k"][0] for sequence in drawn])  # the fit may number them either way

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"The kind is right for {max(agreement, 1 - agreement):.0%} of the sequences")
