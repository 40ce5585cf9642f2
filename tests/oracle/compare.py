"""Assertions shared by the tests."""

import re

import numpy as np


def assert_close(actual, expected, tolerance=1e-8, what=""):
    """Equal in shape and value. A NaN in `expected` matches any number; a NaN in `actual` matches nothing."""
    __tracebackhide__ = True
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.shape == expected.shape, f"{what}: shape {actual.shape}, expected {expected.shape}"
    assert not np.isnan(actual).any(), f"{what} holds NaN"
    expected = np.where(np.isnan(expected), actual, expected)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, err_msg=what)


def assert_marginals(posterior, answer, rows=slice(None), tolerance=1e-8):
    """Every modelled node of a posterior against the given rows of a brute-force answer."""
    __tracebackhide__ = True
    for name, probs in answer.probs.items():
        assert_close(posterior[name].probs, probs[rows], tolerance, f"{name}.probs")
    for name, mean in answer.mean.items():
        variance = np.diagonal(answer.cov[name][rows], axis1=1, axis2=2)
        assert_close(posterior[name].mean, mean[rows], tolerance, f"{name}.mean")
        assert_close(posterior[name].cov, answer.cov[name][rows], tolerance, f"{name}.cov")
        assert_close(posterior[name].std ** 2, variance, tolerance, f"{name}.std")


def assert_never_falls(history):
    """The worst step of an objective loses no more than rounding."""
    __tracebackhide__ = True
    history = np.asarray(history)
    assert np.isfinite(history).all(), f"the objective is not finite: {history}"
    steps = np.diff(history)
    assert steps.min() >= -1e-10 * max(1.0, np.abs(history).max()), f"step {steps.argmin()} changes it by {steps.min()}"


def assert_names(message, *words):
    """The message holds each word or number whole: row 7 is not named by 17, or by 0.7."""
    __tracebackhide__ = True
    for word in words:
        assert re.search(rf"(?<![\w.]){re.escape(str(word))}(?!\w|\.\d)", str(message)), f"{word!r} not in: {message}"
