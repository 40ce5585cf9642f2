"""Factor analysis: the business cycle, as one factor behind six series of the US economy.

x ~ N(0, I)
y = bias + C x + v,   v ~ N(0, R),   R diagonal
"""

import gmengine as gm

graph = gm.Graph()
x = graph.gaussian("x", 1, bias=0, noise=1)
y = graph.gaussian("y", 6, noise="diag", observed=True)
graph.edge(x, y)

if __name__ == "__main__":
    from gmengine.datasets import us_growth

    data = us_growth().drop(columns="gdp")  # nearly a sum of three of the others
    fit = gm.fit(graph, data)
    common = (fit.graph.params["x->y"] ** 2).sum(axis=1)
    shares = common / (common + fit.graph.params["y.noise"])

    print(f"{gm.explain(graph).algorithm}: log-likelihood {fit.log_likelihood:.2f}")
    print("Share of each series' variance that the factor explains:")
    for name, share in zip(data.columns, shares, strict=True):
        print(f"  {name:12} {share:4.0%}")
