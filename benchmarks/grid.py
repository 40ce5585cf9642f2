"""The posterior of a walk on a square grid, seen through noise, beside a pass over the dense table."""

from functools import partial

import numpy as np

import gmengine as gm
from benchmarks.limits import FLOAT, Floor
from benchmarks.timing import Answer, Contender, Race

NOISE = 4.0  # the variance of each output, in cells squared


def grid_race(rows: int, side: int) -> Race:
    from hmmlearn.hmm import GaussianHMM

    states, table = side * side, gm.grid_table((side, side))
    initial, places = np.full(states, 1 / states), np.indices((side, side), dtype=float).reshape(2, -1).T.copy()
    values = {"s.initial": initial, "s.table": table, "y.bias": places, "y.noise": NOISE}
    template = gm.templates.hmm(2, states, noise="spherical", tied=True).with_params(values)
    data = np.ascontiguousarray(gm.sample(template, rows)["y"])

    by_hand = gm.Graph()
    y = by_hand.gaussian("reading", 2, bias=places, noise=NOISE, observed=True)
    s = by_hand.discrete("cell", states, table=table, initial=initial)
    by_hand.switch(s, y, only=["bias"])
    by_hand.edge(s.lag(1), s)

    def smooth(graph: gm.Graph, node: str) -> Answer:
        posterior = gm.infer(graph, data, method="exact")
        return {"probs": posterior[node].probs, "log_likelihood": np.array(posterior.log_likelihood)}

    model = GaussianHMM(states, "diag", implementation="scaling")
    model.startprob_, model.transmat_ = initial, table
    model.means_, model.covars_ = places, np.full(places.shape, NOISE)

    def dense() -> Answer:
        log_likelihood, probs = model.score_samples(data)
        return {"probs": probs, "log_likelihood": np.array(log_likelihood)}

    ours = Contender("template", partial(smooth, template, "s")), Contender("by hand", partial(smooth, by_hand, "cell"))
    floor = Floor(rows * (2 * np.count_nonzero(table) + places.size), FLOAT * rows * (2 + states))
    return Race(*ours, [Contender("hmmlearn", dense)], floor)
