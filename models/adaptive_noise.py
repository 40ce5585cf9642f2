"""Factor analysis whose noise changes along the factor: three sensors fail at one end of it, and three at the other.

s ~ Categorical(π),   x ~ N(m[s], 1),   so that P(s | x) is a softmax of x
y = bias + C x + v,   v ~ N(0, R[s]),   so that the noise at x is the conic blend Σ P(s | x) R[s]
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
s = graph.discrete("s", 2)
x = graph.gaussian("x", 1, noise=1)
y = graph.gaussian("y", 6, noise="diag", observed=True)
graph.switch(s, x, only=["bias"])
graph.edge(x, y)
graph.switch(s, y, only=["noise"])

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    factor, ends = rng.normal(size=(2000, 1)), np.repeat([[0.05, 1], [1, 0.05]], 3, axis=1)
    share = 1 / (1 + np.exp(-4 * factor))
    noise = np.hstack([share, 1 - share]) @ ends
    train, test = np.split(factor + np.sqrt(noise) * rng.normal(size=noise.shape), 2)

    fitted = gm.fit(graph, train, restarts=3, tol=1e-6).graph
    found = gm.infer(fitted, test)["s"].probs @ fitted.params["y.noise"]
    print(f"Correlation of each row's noise with the truth: {np.corrcoef(found.flat, noise[1000:].flat)[0, 1]:.2f}")
    for name, simpler in {
        "factor analysis": gm.templates.fa(6, 1),
        "a mixture": gm.templates.mog(6, 2, noise="diag"),
    }.items():
        gain = gm.log_likelihood(fitted, test) - gm.log_likelihood(gm.fit(simpler, train, restarts=3).graph, test)
        print(f"Held out, it beats {name} by {gain / len(test):.2f} nats a row")
