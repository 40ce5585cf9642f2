"""A nonlinear state-space model: a state that saturates, and so lingers in one of two wells.

x[t] = tanh(a x[t-1] + w),   w ~ N(0, Q)
y[t] = x[t] + v,             v ~ N(0, R)
"""

import gmengine as gm

graph = gm.Graph()
x = graph.nonlinear("x", 1, "tanh", noise="diag", initial=(0, 1))
y = graph.gaussian("y", bias=0, observed=True)
graph.edge(x.lag(1), x)
graph.edge(x, y, 1)

if __name__ == "__main__":
    drawn = gm.sample(graph.with_params({"x[t-1]->x": 1.5, "x.noise": [0.2], "y.noise": 0.04}), 1000)

    fit = gm.fit(graph, drawn["y"])
    post = gm.infer(fit.graph, drawn["y"])
    ahead = gm.forecast(fit.graph, drawn["y"], 5)["x"]

    print(gm.explain(graph).algorithm)
    print(f"Gain: {fit.graph.params['x[t-1]->x'].item():.2f} (truly 1.5)")
    print(f"Error in the state: {(post['x'].mean - drawn['x']).std():.3f}, against 0.2 in the readings")
    print(f"Five rows ahead: {ahead.mean[-1, 0]:.2f} ± {ahead.std[-1, 0]:.2f}")
