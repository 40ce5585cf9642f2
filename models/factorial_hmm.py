"""A factorial HMM: tell from two meters which of three appliances are on.

s_m[t] ~ Categorical(T_m[s_m[t-1]])   for each chain m
y[t] = bias + Σ_m W_m[:, s_m[t]] + v,   v ~ N(0, R)
"""

import gmengine as gm

graph = gm.Graph()
chains = [graph.discrete(f"s{m}", 2) for m in range(3)]
y = graph.gaussian("y", 2, observed=True)
for s in chains:
    graph.edge(s.lag(1), s)
    graph.edge(s, y)

if __name__ == "__main__":
    truth = {"y.noise": 0.1}
    for m, (real, reactive) in enumerate([(4, 0), (0, 3), (1.5, 1.5)]):  # the power that each draws when on
        truth[f"s{m}.initial"] = [0.5, 0.5]
        truth[f"s{m}.table"] = [[0.95, 0.05], [0.1, 0.9]]
        truth[f"s{m}->y"] = [[0, real], [0, reactive]]
    drawn = gm.sample(graph.with_params(truth), 1000)

    fit = gm.fit(graph, drawn["y"])
    paths = gm.decode(fit.graph, drawn["y"])

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    for s in chains:  # the fit may number the chains and their states in any order
        agreement = [(paths[found.name] == drawn[s.name]).mean() for found in chains]
        print(f"  appliance {s.name}: right in {max(max(agreement), 1 - min(agreement)):.1%} of the rows")
