"""A default fit of factor analysis. The answer is the log-likelihood, which gmengine must match or better."""

from functools import partial

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor, triangle
from benchmarks.timing import Answer, Contender, Race


def factor_race(rows: int, dim: int, latent: int) -> Race:
    rng, template = np.random.default_rng(0), gm.templates.fa(dim, latent)
    truth = {
        "x->y": rng.normal(size=(dim, latent)),
        "y.noise": rng.uniform(0.5, 2, dim),
        "y.bias": rng.normal(size=dim),
    }
    data = np.ascontiguousarray(gm.sample(template.with_params(truth), rows)["y"])

    by_hand = gm.Graph()
    y = by_hand.gaussian("scores", dim, noise="diag", observed=True)
    by_hand.edge(by_hand.gaussian("factors", latent, bias=0, noise=1), y)

    def fit(graph: gm.Graph) -> Answer:
        return {"log_likelihood": np.array(gm.fit(graph, data).log_likelihood)}

    peers = [
        Contender(f"scikit-learn ({svd})", partial(_scikit_learn, data, latent, svd), tolerance=1e-9)
        for svd in ("randomized", "lapack")
    ]
    ours = Contender("template", partial(fit, template)), Contender("by hand", partial(fit, by_hand))
    floor = Floor(rows * triangle(dim), FLOAT * data.size)  # the covariance of the data
    return Race(*ours, peers, floor, higher_is_better=True)


def _scikit_learn(data: np.ndarray, latent: int, svd: str) -> Answer:
    from sklearn.decomposition import FactorAnalysis

    return {"log_likelihood": np.array(FactorAnalysis(latent, svd_method=svd).fit(data).loglike_[-1])}
