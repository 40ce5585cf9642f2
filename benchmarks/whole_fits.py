"""A bare `fit` beside a peer's usual call. gmengine's optimum must be at least as good."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gmengine as gm
from benchmarks.fits import fitted, table_at
from benchmarks.timing import Answer, Contender, Race

HMM_STARTS = 5


def _race(graph: gm.Graph, data: Any, peer: str, optimum: Any, tolerance: float = 1e-6) -> Race:
    def theirs() -> Answer:
        return {"fit": np.array(optimum())}

    ours = Contender("gmengine", partial(fitted, graph, data))
    return Race(ours, None, [Contender(peer, theirs, tolerance=tolerance)], None, higher_is_better=True)


def unobserved_components(y: np.ndarray, *parts: Any, **more: Any) -> float:
    """Its exact diffuse likelihood is lower by log(2 pi) / 2 for each diffuse state."""
    from statsmodels.tsa.api import UnobservedComponents

    model = UnobservedComponents(y, *parts, **more, use_exact_diffuse=True)
    return model.fit(disp=False, cov_type="none").llf + model.k_states * np.log(2 * np.pi) / 2


def level_race(rows: int, folder: Path) -> Race:
    y = table_at(folder / "nile.csv").iloc[:, -1].to_numpy(float)
    return _race(gm.parts.level().graph(), y, "statsmodels", partial(unobserved_components, y, "llevel"))


def season_race(rows: int, folder: Path) -> Race:
    y, parts = (
        np.log(table_at(folder / "airline.csv")["passengers"].to_numpy()),
        gm.parts.trend() + gm.parts.seasonal(12),
    )
    return _race(parts.graph(), y, "statsmodels", partial(unobserved_components, y, "lltrend", seasonal=12))


def arma_race(rows: int) -> Race:
    import statsmodels.api as sm

    y = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    graph = gm.parts.arma(2, 1).graph(noise=0)
    return _race(graph, y, "statsmodels ARIMA", lambda: sm.tsa.ARIMA(y, order=(2, 0, 1)).fit(cov_type="none").llf)


def abilities_race(rows: int, folder: Path) -> Race:
    from sklearn.decomposition import FactorAnalysis

    y = table_at(folder / "holzinger.csv")[[f"x{n}" for n in range(1, 10)]].to_numpy()
    peer = FactorAnalysis(3, svd_method="lapack", tol=1e-4)
    return _race(gm.templates.fa(9, 3), y, "scikit-learn", lambda: peer.fit(y).loglike_[-1])


def regimes_race(rows: int, folder: Path) -> Race:
    from hmmlearn.hmm import GaussianHMM

    y = table_at(folder / "sp500.csv").iloc[:, -1:].to_numpy()

    def best() -> float:
        starts = (
            GaussianHMM(3, n_iter=1000, tol=1e-4, implementation="scaling", random_state=seed)
            for seed in range(HMM_STARTS)
        )
        return max(start.fit(y).score(y) for start in starts)

    return _race(gm.templates.hmm(1, 3), y, f"hmmlearn, best of {HMM_STARTS}", best)


def codes_race(rows: int, codes: int = 16, dim: int = 8) -> Race:
    from sklearn.cluster import KMeans

    random = np.random.default_rng(0)
    y = 2 * random.normal(size=(codes, dim))[random.integers(codes, size=rows)] + random.normal(size=(rows, dim))
    peer = KMeans(codes, n_init=10, random_state=0)
    return _race(gm.templates.vq(dim, codes), y, "scikit-learn, 10 starts", lambda: -peer.fit(y).inertia_)


def components_race(rows: int, latent: int = 10, dim: int = 500) -> Race:
    """The peer's cost is worked out from its explained variances, which adds nothing to its time."""
    from sklearn.decomposition import PCA

    random = np.random.default_rng(0)
    y = random.normal(size=(rows, latent)) @ random.normal(size=(latent, dim)) + random.normal(size=(rows, dim))
    total = y.var(0, ddof=1).sum()

    def cost() -> float:
        return (rows - 1) * (PCA(latent).fit(y).explained_variance_.sum() - total)

    return _race(gm.templates.pca(dim, latent), y, "scikit-learn", cost)
