"""The GPB2 filter and Kim's smoother, written plainly, for a chain `s` that switches `x`, seen through `y`."""

from itertools import product

import numpy as np
from scipy.stats import multivariate_normal

from .brute_force import Answer


def kim(model, y):
    """The filtered and the smoothed answer. The switch is on the bias, dynamics and noise; every noise is full.

    Two things make it exact for two rows: going back, P(s[t-1] | s[t]) is given row t too; and the last row's
    Gaussians are taken as they were before they were merged.
    """
    p = model.params
    states, rows = range(len(p["s.initial"])), len(y)
    dynamics, log_evidence = p["x[t-1]->x"], np.zeros(rows)

    def predict(mean, cov, j):
        return p["x.bias"][j] + dynamics[j] @ mean, dynamics[j] @ cov @ dynamics[j].T + p["x.noise"][j]

    def update(mean, cov, row):
        seen = ~np.isnan(row)
        if not seen.any():
            return (mean, cov), 1.0
        loading = p["x->y"][seen]
        error = row[seen] - p["y.bias"][seen] - loading @ mean
        spread = loading @ cov @ loading.T + p["y.noise"][np.ix_(seen, seen)]
        gain = cov @ loading.T @ np.linalg.inv(spread)
        return (mean + gain @ error, cov - gain @ loading @ cov), multivariate_normal.pdf(error, cov=spread)

    first, density = update(p["x.initial_mean"], p["x.initial_cov"], y[0])
    probs, normals, pairs, log_evidence[0] = [p["s.initial"]], [[first for _ in states]], [None], np.log(density)
    for t in range(1, rows):
        pair, updated = probs[-1][:, None] * p["s.table"], {}
        for i, j in product(states, states):
            updated[i, j], density = update(*predict(*normals[-1][i], j), y[t])
            pair[i, j] *= density
        log_evidence[t] = np.log(pair.sum())
        pairs.append(pair / pair.sum())
        probs.append(pairs[-1].sum(0))
        normals.append([_merge(pair[:, j], [updated[i, j] for i in states]) for j in states])
    filtered = _answer(probs, normals, log_evidence)

    for t in reversed(range(1, rows)):
        pair, smoothed = pairs[t] / pairs[t].sum(0) * probs[t], {}
        later = updated if t == rows - 1 else {(i, j): normals[t][j] for i, j in updated}
        for i, j in product(states, states):
            (mean, cov), (later_mean, later_cov) = normals[t - 1][i], later[i, j]
            ahead, ahead_cov = predict(mean, cov, j)
            gain = cov @ dynamics[j].T @ np.linalg.inv(ahead_cov)
            smoothed[i, j] = mean + gain @ (later_mean - ahead), cov + gain @ (later_cov - ahead_cov) @ gain.T
        probs[t - 1], normals[t - 1] = pair.sum(1), [_merge(pair[i], [smoothed[i, j] for j in states]) for i in states]
    return filtered, _answer(probs, normals, log_evidence)


def _merge(weights, normals):
    mean = np.average([own for own, _ in normals], 0, weights)
    return mean, np.average([cov + np.outer(own - mean, own - mean) for own, cov in normals], 0, weights)


def _answer(probs, normals, log_evidence):
    mean, cov = map(np.array, zip(*map(_merge, probs, normals), strict=True))
    return Answer(log_evidence.sum(), {"s": np.array(probs)}, {"x": mean}, {"x": cov}, 1.0, log_evidence)
