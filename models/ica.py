"""Independent components: take three mixed signals apart.

x = g(w),   w ~ N(0, I)
y = bias + C x
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.nonlinear("x", 3)
y = graph.gaussian("y", 3, noise=0, observed=True)
graph.edge(x, y)

if __name__ == "__main__":
    rng, time = np.random.default_rng(0), np.arange(3000)
    signals = {"pulse": np.sin(time / 9) ** 15, "hiss": rng.laplace(size=3000), "square": np.sign(np.sin(time / 23))}
    data = np.column_stack(list(signals.values())) @ rng.normal(size=(3, 3))

    print(gm.explain(graph).algorithm)
    # A square wave has light tails, which the default density does not allow for.
    fit = gm.fit(gm.templates.ica(3, density="auto"), data)
    sources = gm.infer(fit.graph, data)["x"].mean
    for name, signal in signals.items():
        match = np.abs(np.corrcoef(signal, sources.T)[0, 1:])
        print(f"Correlation with the {name}: {match.max():.4f} (density {fit.graph['x'].links[match.argmax()].name})")
