"""A hidden Markov model: calm and turbulent spells in the growth of the US economy.

s[t] ~ Categorical(T[s[t-1]])
y[t] ~ N(μ[s[t]], R[s[t]])
"""

from itertools import groupby

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
y = graph.gaussian("y", 1, observed=True)
graph.edge(s.lag(1), s)
graph.switch(s, y)

if __name__ == "__main__":
    from gmengine.datasets import us_growth

    data = us_growth()[["gdp"]]
    fit = gm.fit(graph, data)
    mean, spread = fit.graph.params["y.bias"].ravel(), fit.graph.params["y.noise"].ravel() ** 0.5
    path = dict(zip(data.index, gm.decode(fit.graph, data)["s"], strict=True))

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print("The most probable spells, with their quarterly growth of GDP:")
    for state, spell in groupby(path, key=path.get):
        quarters = list(spell)
        print(f"  {quarters[0]} to {quarters[-1]}: {mean[state]:.2f}% ± {spread[state]:.2f}")
