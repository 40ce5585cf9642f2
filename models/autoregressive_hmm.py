"""An autoregressive HMM: US inflation, with a persistence and a volatility for each regime.

s[t] ~ Categorical(T[s[t-1]])
y[t] = bias[s[t]] + φ[s[t]] y[t-1] + v,   v ~ N(0, R[s[t]])
"""

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
y = graph.gaussian("y", observed=True)
graph.edge(s.lag(1), s)
graph.edge(y.lag(1), y)
graph.switch(s, y)

if __name__ == "__main__":
    from gmengine.datasets import us_growth

    data = us_growth()[["prices"]]
    fit = gm.fit(graph, data)
    persistence, spread = fit.graph.params["y[t-1]->y"].ravel(), fit.graph.params["y.noise"].ravel() ** 0.5
    shares = gm.infer(fit.graph, data)["s"].probs.mean(0)

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    for name, state in zip(("calm", "volatile"), spread.argsort(), strict=True):
        print(f"  {name}: {shares[state]:.0%} of quarters, φ = {persistence[state]:.2f}, shocks ± {spread[state]:.2f}")
