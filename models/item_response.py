"""Item response: factor analysis whose readings are right or wrong. The ability is integrated out by quadrature.

x ~ N(0, 1)
P(y[j] = 1) = sigmoid(easiness[j] + slope[j] x)
"""

import numpy as np

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 1, bias=0, noise=1)
graph.edge(x, graph.observed("y", "bernoulli", 6))

if __name__ == "__main__":
    slopes = np.array([[0.5], [0.8], [1.0], [1.3], [1.7], [2.0]])
    truth = graph.with_params({"x->y": slopes, "y.probability": np.linspace(0.3, 0.8, 6)})
    answers = gm.sample(truth, 4000)["y"]

    fit = gm.fit(graph, answers)
    found, errors = fit.graph.params["x->y"][:, 0], fit.standard_errors()["x->y"][:, 0]

    for slope, error, true in zip(found, errors, slopes[:, 0], strict=True):
        print(f"Slope {slope:.2f} ± {error:.2f} (truly {true})")
