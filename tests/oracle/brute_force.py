"""Every query, from the one operation of conditioning a whole unrolled sequence.

Filtering is smoothing of each prefix; forecasting is smoothing with empty rows added.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, xlogy

from .condition import condition
from .model import blank, length, rows_of
from .unroll import unroll


@dataclass(frozen=True)
class Answer:
    """An entry that the data leave undetermined has variance inf, and NaN (anything goes) for its other moments."""

    log_likelihood: float
    probs: dict  # name -> (rows, states)
    mean: dict  # name -> (rows, size)
    cov: dict  # name -> (rows, size, size)
    margin: float  # small where the problem is badly conditioned
    row_log_likelihood: np.ndarray | None = None

    def last(self, rows):
        probs, mean, cov = (rows_of(part, -rows, None) for part in (self.probs, self.mean, self.cov))
        return replace(self, probs=probs, mean=mean, cov=cov)


def log_likelihood(model, sequences):
    return sum(np.logaddexp.reduce(_weigh(model, piece)[2]) for piece in _pieces(model, sequences))


def smoothed(model, sequences):
    return _join([_smooth(model, piece) for piece in _pieces(model, sequences)])


def filtered(model, sequences):
    rows = []
    for piece in _pieces(model, sequences):
        before = 0.0
        for stop in range(1, length(piece) + 1):
            answer = _smooth(model, rows_of(piece, 0, stop))
            rows.append(replace(answer.last(1), log_likelihood=answer.log_likelihood - before))
            before = answer.log_likelihood
    return replace(_join(rows), row_log_likelihood=np.array([row.log_likelihood for row in rows]))


def forecast(model, sequences, steps, futures):
    """`futures` holds, for each sequence, whatever is known of its next rows."""
    answers = []
    for past, future in zip(sequences, futures, strict=True):
        whole = {
            name: np.concatenate([past.get(name, blank(v, length(past))), future.get(name, blank(v, steps))])
            for name, v in model.variables.items()
        }
        answers.append(smoothed(model, [whole]).last(steps))
    return _join(answers)


def best_log_probability(model, sequences, names):
    """The largest log p(states of `names`, data), with everything else summed out."""
    total = 0.0
    for piece in _pieces(model, sequences):
        unrolled, _, log_joint = _weigh(model, piece)
        kept = np.column_stack([np.zeros(len(log_joint), dtype=int), *(unrolled.states[name] for name in names)])
        groups = np.unique(kept, axis=0, return_inverse=True)[1].ravel()
        total += log_joint.max() + np.log(np.bincount(groups, np.exp(log_joint - log_joint.max())).max())
    return total


def prior_moments(model, sequence):
    """The joint mean and covariance of all rows of all modelled variables, in the order of `features`.

    `sequence` holds only what is not drawn: inputs, and the first values of a flat start.
    """
    unrolled = unroll(model, sequence)
    weights = np.exp(unrolled.log_prior)
    values = unrolled.states | unrolled.rates | {name: form[..., 0] for name, form in unrolled.forms.items()}
    means = features(model, values)
    mean = weights @ means
    cov = (means - mean).T @ ((means - mean) * weights[:, None])

    modelled = model.of_kind("discrete", "gaussian", "poisson")
    kinds = np.repeat([v.kind for v in modelled], [v.size * length(sequence) for v in modelled])
    cov += np.diag(np.where(kinds == "poisson", mean, 0.0))
    if gaussians := model.of_kind("gaussian"):
        roots = _stack([unrolled.forms[variable.name] for variable in gaussians])[..., 1:]
        cov[np.ix_(kinds == "gaussian", kinds == "gaussian")] += np.tensordot(weights, roots @ roots.mT, 1)
    return mean, cov


def features(model, values):
    """(draws, features) from each variable's (draws, rows, ...) values; discrete ones become one-hot."""
    parts = [
        np.eye(v.size)[np.asarray(values[v.name], dtype=int)] if v.kind == "discrete" else np.asarray(values[v.name])
        for v in model.of_kind("discrete", "gaussian", "poisson")
    ]
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def _stack(forms):
    return np.concatenate([form.reshape(len(form), -1, form.shape[-1]) for form in forms], axis=1)


def _pieces(model, sequences):
    """The independent parts of the data."""
    if model.is_static:
        return [rows_of(sequence, row, row + 1) for sequence in sequences for row in range(length(sequence))]
    return sequences


def _weigh(model, sequence):
    """The unrolled sequence, its sources given the data, and log p(configuration, data)."""
    unrolled = unroll(model, sequence)
    seen, values = [np.zeros((len(unrolled.log_prior), 0, len(unrolled.flat)))], [np.zeros(0)]
    for name, given in unrolled.given.items():
        mask = ~np.isnan(unrolled.evidence[name]) & ~given
        seen.append(unrolled.forms[name][:, mask])
        values.append(unrolled.evidence[name][mask])
    sources = condition(np.concatenate(seen, axis=1), np.concatenate(values), unrolled.flat)
    log_joint = unrolled.log_prior + sources.log_density
    for name, rates in unrolled.rates.items():
        mask = ~np.isnan(unrolled.evidence[name])
        counts = unrolled.evidence[name][mask]
        log_joint += (xlogy(counts, rates[:, mask]) - rates[:, mask] - gammaln(counts + 1)).sum(axis=1)
    return unrolled, sources, log_joint


def _smooth(model, sequence):
    unrolled, sources, log_joint = _weigh(model, sequence)
    total = np.logaddexp.reduce(log_joint)
    weights = np.exp(log_joint - total)
    probs, mean, cov = {}, {}, {}
    for name, states in unrolled.states.items():
        probs[name] = np.tensordot(weights, np.eye(model.variables[name].size)[states], 1)
    for name, rates in unrolled.rates.items():
        counts = unrolled.evidence[name]
        variances = np.where(np.isnan(counts), rates, 0.0)[..., None] * np.eye(counts.shape[1])
        mean[name], cov[name] = _mix(weights, np.where(np.isnan(counts), rates, counts), variances)
    for name in unrolled.given:
        form = unrolled.forms[name]
        centre, spread, free = (
            (_stack([form]) @ part).reshape(*form.shape[:-1], part.shape[-1])
            for part in (sources.mean, sources.spread, sources.free)
        )
        mean[name], cov[name] = _mix(weights, centre[..., 0], spread @ spread.mT)
        rounding = 1e-10 * np.linalg.norm(form[..., unrolled.flat], axis=-1, keepdims=True)
        for row, entry in np.argwhere((np.abs(free) > rounding)[weights > 0].any(axis=(0, 3))):
            mean[name][row, entry] = cov[name][row, entry, :] = cov[name][row, :, entry] = np.nan
            cov[name][row, entry, entry] = np.inf
    return Answer(total, probs, mean, cov, sources.margin)


def _mix(weights, means, covs):
    mean = np.tensordot(weights, means, 1)
    offsets = means - mean
    return mean, np.tensordot(weights, covs + offsets[..., :, None] * offsets[..., None, :], 1)


def _join(answers):
    probs, mean, cov = (
        {
            name: np.concatenate([getattr(answer, part)[name] for answer in answers])
            for name in getattr(answers[0], part)
        }
        for part in ("probs", "mean", "cov")
    )
    total = sum(answer.log_likelihood for answer in answers)
    return Answer(total, probs, mean, cov, min(answer.margin for answer in answers))
