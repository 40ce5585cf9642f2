"""A linear dynamical system: forecast three series of the US economy from two hidden trends.

x[t] = A x[t-1] + w,        w ~ N(0, Q)
y[t] = bias + C x[t] + v,   v ~ N(0, R),   R diagonal
"""

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 2, bias=0)
y = graph.gaussian("y", 3, noise="diag", observed=True)
graph.edge(x.lag(1), x)
graph.edge(x, y)

if __name__ == "__main__":
    from gmengine.datasets import us_growth

    data = us_growth()[["consumption", "income", "prices"]]
    fit = gm.fit(graph, data, tol=1e-5)
    ahead = gm.forecast(fit.graph, data, steps=4)

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print(f"Growth in per cent, in the four quarters after {data.index[-1]}:")
    print(ahead.to_frame(["y"]).round(2).to_string(index=False))
