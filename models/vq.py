"""Vector quantisation: a mixture of Gaussians in the limit of no noise. Its EM is batch k-means.

s ~ Categorical(π)
y = μ[s] + v,   v ~ N(0, ε I),   ε → 0
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 8)
y = graph.gaussian("y", 2, noise=0, observed=True)
graph.switch(s, y, only=["bias"])

if __name__ == "__main__":
    data = np.random.default_rng(0).normal(size=(1000, 2))

    fit = gm.fit(graph, data, restarts=4)
    codes = gm.decode(fit.graph, data)["s"]

    print(gm.explain(graph).algorithm)
    print(f"Three bits a row keep {1 - fit.cost / data.var(0).sum() / len(data):.1%} of the variance")
    print(f"Rows for each code: {np.bincount(codes)}")
