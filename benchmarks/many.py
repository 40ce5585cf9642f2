"""One call in place of a loop: over many series, and over the origins of a back-test."""

import numpy as np

import gmengine as gm
from benchmarks.timing import Answer, Contender, Race
from benchmarks.whole_fits import unobserved_components


def _monthly(random: np.random.Generator, rows: int) -> np.ndarray:
    trend = np.cumsum(np.cumsum(random.normal(0, 0.02, rows)) + random.normal(0, 0.3, rows))
    return 50 + trend + np.resize(random.normal(0, 2, 12), rows) + random.normal(0, 0.5, rows)


def each_race(series: int, rows: int = 120) -> Race:
    random = np.random.default_rng(0)
    data, graph = [_monthly(random, rows) for _ in range(series)], (gm.parts.trend() + gm.parts.seasonal(12)).graph()

    def ours() -> Answer:
        return {"fit": np.array(sum(fit.log_likelihood for fit in gm.fit_each(graph, data).values()))}

    def theirs() -> Answer:
        return {"fit": np.array(sum(unobserved_components(y, "lltrend", seasonal=12) for y in data))}

    return Race(Contender("gmengine", ours), None, [Contender("statsmodels", theirs)], None, higher_is_better=True)


def backtest_race(rows: int, steps: int = 12) -> Race:
    y, start = _monthly(np.random.default_rng(0), rows), rows // 2
    graph = (gm.parts.trend(noise=0.09, slope_noise=4e-4) + gm.parts.seasonal(12, noise=1e-3)).graph(noise=0.25)

    def ours() -> Answer:
        return {"mean": gm.backtest(graph, y, steps, start=start).to_frame()["mean"].to_numpy()}

    def loop() -> Answer:
        ahead = (gm.forecast(graph, y[:origin], min(steps, rows - origin)) for origin in range(start, rows))
        return {"mean": np.concatenate([each["y"].mean[:, 0] for each in ahead])}

    return Race(Contender("gmengine", ours), None, [Contender("a loop over `forecast`", loop)], None)
