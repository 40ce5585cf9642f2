"""Independent factor analysis: noisy ICA that learns each source's density, as a mixture of Gaussians.

s_i ~ Categorical(π_i)
x_i ~ N(μ_i[s_i], σ_i[s_i]²)
y = bias + Σ c_i x_i + v,   v ~ N(0, diag(R))
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
y = graph.gaussian("y", 5, noise="diag", observed=True)
for i in range(2):
    x = graph.gaussian(f"x{i}")
    graph.switch(graph.discrete(f"s{i}", 2), x)
    graph.edge(x, y)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    two_humps = rng.choice([-1, 1], 600) + 0.3 * rng.normal(size=600)
    skewed = rng.exponential(size=600)
    data = np.column_stack([two_humps, skewed]) @ rng.normal(size=(2, 5)) + 0.1 * rng.normal(size=(600, 5))

    fit = gm.fit(graph, data, restarts=3, tol=1e-5)
    post = gm.infer(fit.graph, data)
    match = np.abs(np.corrcoef([post["x0"].mean[:, 0], post["x1"].mean[:, 0], two_humps, skewed])[:2, 2:])

    print(gm.explain(graph).algorithm)
    print(f"Correlation with the true sources: at least {match.max(0).min():.3f}")
    for i in range(2):
        print(f"Weights of the components of x{i}: {fit.graph.params[f's{i}.table'].round(2)}")
