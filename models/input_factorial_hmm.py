"""A factorial HMM with inputs: the cold turns on a heater, and the dark a lamp. One meter reads both.

P(s_m[t] = j) ∝ T_m[s_m[t-1], j] exp((G_m u[t])[j])   for each chain m
y[t] = bias + Σ_m W_m[:, s_m[t]] + D u[t] + v,   v ~ N(0, R)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
u = graph.input("u", 2)
chains = [graph.discrete(f"s{m}", 2) for m in range(2)]
y = graph.gaussian("y", observed=True)
graph.edge(u, y)
for s in chains:
    graph.edge(s.lag(1), s)
    graph.edge(u, s)
    graph.edge(s, y)

if __name__ == "__main__":
    truth = {"y.noise": 0.1, "u->y": [[0.2, 0]]}
    for m, power in enumerate([3, 1.5]):
        truth |= {f"s{m}.initial": [0.5, 0.5], f"s{m}.table": [[0.9, 0.1], [0.1, 0.9]], f"s{m}->y": [[0, power]]}
        truth[f"u->s{m}"] = [[0, 0], 2 * np.eye(2)[m]]
    weather = np.random.default_rng(0).normal(size=(1000, 2))
    data = gm.sample(graph.with_params(truth), 1000, inputs={"u": weather}, hidden=False)

    found = gm.fit(graph, data, restarts=3, tol=1e-6).graph.params
    for s in chains:  # the fit may number the chains and their states in any order
        off, on = found[f"{s.name}->y"][0].argsort()
        power, (cold, dark) = np.ptp(found[f"{s.name}->y"]), found[f"u->{s.name}"][on] - found[f"u->{s.name}"][off]
        name = "heater" if power > 2.25 else "lamp"
        print(f"The {name} draws {power:.2f}. Its log odds rise by {cold:.2f} with cold and {dark:.2f} with dark")
