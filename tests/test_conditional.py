import numpy as np
from sklearn.linear_model import LogisticRegression

import gmengine as gm


def test_tied_gaussian_classifier_is_logistic_regression():
    random = np.random.default_rng(0)
    s = random.integers(3, size=400)
    y = random.exponential(size=(400, 2)) + np.array([[0, 0], [1, 0.3], [0.2, 1]])[s]
    fit = gm.fit(gm.templates.mog(2, 3, tied=True), {"s": s, "y": y}, given=["y"])
    expected = LogisticRegression(C=1e12, tol=1e-12, max_iter=1000).fit(y, s).predict_proba(y)
    np.testing.assert_allclose(gm.infer(fit.graph, y)["s"].probs, expected, atol=1e-4)
    np.testing.assert_allclose(fit.log_likelihood, np.log(expected[np.arange(400), s]).sum(), atol=1e-6)
