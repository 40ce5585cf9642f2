"""A default fit of classic ICA. The answer is the log-likelihood, which gmengine must match or better.

Picard without its orthogonal and extended options maximises the same likelihood, with the bias at the sample mean.
"""

from functools import partial

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor, triangle
from benchmarks.timing import Answer, Contender, Race


def unmixing_race(rows: int, dim: int) -> Race:
    rng = np.random.default_rng(0)
    data = rng.laplace(size=(rows, dim)) @ rng.normal(size=(dim, dim)) + rng.normal(size=dim)

    by_hand = gm.Graph()
    by_hand.edge(by_hand.nonlinear("sources", dim), by_hand.gaussian("sensors", dim, noise=0, observed=True))

    def fit(graph: gm.Graph) -> Answer:
        return {"log_likelihood": np.array(gm.fit(graph, data).log_likelihood)}

    columns = np.ascontiguousarray(data.T)
    peer = Contender("Picard", partial(_picard, columns), tolerance=1e-9, answer=partial(_likelihood, columns))
    ours = Contender("template", partial(fit, gm.templates.ica(dim))), Contender("by hand", partial(fit, by_hand))
    floor = Floor(rows * (triangle(dim) + 2 * dim**2), FLOAT * data.size)  # whitening, and just one gradient
    return Race(*ours, [peer], floor, higher_is_better=True)


def _picard(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from picard import picard

    return picard(columns, ortho=False, extended=False, random_state=0)


def _likelihood(columns: np.ndarray) -> Answer:
    whitening, unmixing, sources = _picard(columns)
    volume = columns.shape[1] * np.linalg.slogdet(unmixing @ whitening)[1]
    return {"log_likelihood": np.array(volume - (np.logaddexp(sources, -sources) + np.log(np.pi / 2)).sum())}
