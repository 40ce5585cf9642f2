"""A network of two layers, with the cost whose descent is EM (Roweis and Ghahramani, 1999, section 8)."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from gmengine.arrays import Array
from gmengine.data.reading import read_evidence
from gmengine.errors import DataError, GraphError, listing
from gmengine.graph.declared import checked_value, numbers
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure
from gmengine.parameters.constraints import COVARIANCES, REAL

INSTEAD = "gm.infer gives its posterior."


@dataclass(frozen=True, eq=False, repr=False)
class Autoencoder:
    """What `gm.autoencoder` returns.

        code = activation(recognition @ y + recognition_bias)
        reconstruction = generative @ code + bias

    Attributes
    ----------
    recognition, recognition_bias, generative, bias : array
        The weights of those equations.
    activation : "linear", "softmax" or "winner-take-all"
        Of the code.
    noise, code_cov : array
        The covariance of the outputs given the code, and that of a linear code's posterior.
    observed : tuple of str
        The nodes that stand side by side in `y`, which has no gaps.
    hidden : tuple of str
        Those of the code: side by side if they are continuous, and otherwise by joint state, with the last node's
        changing fastest.

    Examples
    --------
    >>> network = gm.autoencoder(gm.templates.pca(2, 1).with_params({"x->y": [1, 1]}))
    >>> network.recognition.round(2)
    array([[0.5, 0.5]])
    """

    recognition: Array  # (code, columns)
    recognition_bias: Array  # (code,)
    activation: Literal["linear", "softmax", "winner-take-all"]
    generative: Array  # (columns, code)
    bias: Array  # (columns,)
    noise: Array  # of y given the hidden nodes: (columns,) variances or (columns, columns)
    code_cov: Array | None  # (code, code)  the posterior covariance of a linear code, which is the same in every row
    hidden: tuple[str, ...]
    observed: tuple[str, ...]
    _structure: Structure = field(kw_only=True)

    def __repr__(self) -> str:
        columns, code = self.generative.shape
        return f"<Autoencoder from {columns} columns to {code} {self.activation} units, for {listing(self.hidden)}>"

    def encode(self, data: Any) -> Array:
        """The code of each row.

        Parameters
        ----------
        data : array, frame or dict
            Rows with no gaps.

        Returns
        -------
        array
            `(rows, code)`.

        Raises
        ------
        gm.DataError
            If the data do not suit it.

        Examples
        --------
        >>> network = gm.autoencoder(gm.templates.pca(2, 1).with_params({"x->y": [1, 1]}))
        >>> network.encode(np.array([[1.0, 3.0]])).round(2)
        array([[2.]])
        """
        return self._encoded(self._read(data))

    def decode(self, code: Any) -> Array:
        """The reconstruction from each code.

        Parameters
        ----------
        code : array
            `(rows, code)`.

        Returns
        -------
        array
            `(rows, columns)`.

        Raises
        ------
        gm.Error
            If the code has the wrong shape.

        Examples
        --------
        >>> network = gm.autoencoder(gm.templates.pca(2, 1).with_params({"x->y": [1, 1]}))
        >>> network.decode([[2.0]]).round(2)
        array([[2., 2.]])
        """
        try:
            code = np.atleast_2d(numbers("code", code))
        except GraphError:
            raise DataError(f"A code must be an array of finite numbers, not {code!r:.60}.") from None
        if code.shape[1:] != self.recognition_bias.shape:
            raise DataError(f"A code has shape (rows, {len(self.recognition)}), not {code.shape}.")
        return code @ self.generative.T + self.bias

    def reconstruct(self, data: Any) -> Array:
        """Encode each row, and decode it.

        Parameters
        ----------
        data : array, frame or dict
            Rows with no gaps.

        Returns
        -------
        array
            `(rows, columns)`.

        Raises
        ------
        gm.DataError
            If the data do not suit it.

        Examples
        --------
        >>> network = gm.autoencoder(gm.templates.pca(2, 1).with_params({"x->y": [1, 1]}))
        >>> network.reconstruct(np.array([[1.0, 3.0]])).round(2)
        array([[2., 2.]])
        """
        return self.decode(self.encode(data))

    def cost(self, data: Any, *, generative: Any = None, bias: Any = None, noise: Any = None) -> float:
        """The sum over rows of `eᵀ R⁻¹ e + log|R| + trace(Cᵀ R⁻¹ C Σ)`. With no noise, the squared error.

        Here e is the error of the reconstruction, C the generative weights, R the noise and Σ the code's covariance.
        It compares values only under one recognition layer, so compare two networks by their graphs' likelihoods.

        Parameters
        ----------
        data : array, frame or dict
            Rows with no gaps.
        generative, bias, noise : array, optional
            Other values to try, while the recognition layer and Σ stay, as in an M step.

        Returns
        -------
        float
            The cost.

        Raises
        ------
        gm.Error
            If the data or a value do not suit it.

        Examples
        --------
        >>> network = gm.autoencoder(gm.templates.pca(2, 1).with_params({"x->y": [1, 1]}))
        >>> round(network.cost(np.array([[1.0, 3.0]])), 2)
        2.0
        """
        weights, bias = self._tried("generative", generative), self._tried("bias", bias)
        metric, (rows, code, spread) = Metric(self._tried("noise", noise)), self._recognised(data)
        errors = rows - bias - code @ weights.T
        penalty = 0.0 if metric.is_zero else np.vdot(metric.solve(weights), weights @ spread)
        return float(np.vdot(errors.T, metric.solve(errors.T)) + len(rows) * metric.log_determinant + penalty)

    def gradient(self, data: Any) -> dict[str, Array]:
        """The slope of `cost`. That by `generative` is the delta rule with a weight decay.

        Taking a step down and rebuilding the network is generalised EM, with the hidden nodes' prior held fixed.

        Parameters
        ----------
        data : array, frame or dict
            Rows with no gaps.

        Returns
        -------
        dict
            By the keywords of `cost`.

        Raises
        ------
        gm.DataError
            If the data do not suit it.

        Examples
        --------
        >>> network = gm.autoencoder(gm.templates.pca(2, 1).with_params({"x->y": [1, 1]}))
        >>> network.gradient(np.array([[1.0, 3.0]]))["bias"].round(2)
        array([ 2., -2.])
        """
        metric, (rows, code, spread) = Metric(self.noise), self._recognised(data)
        errors = metric.solve((rows - self.decode(code)).T)  # R⁻¹ e
        if metric.is_zero:
            return {"generative": -2 * errors @ code, "bias": -2 * errors.sum(1), "noise": np.zeros_like(self.noise)}
        weights = metric.solve(self.generative)
        decay = weights @ spread
        if self.noise.ndim == 1:
            by_noise = len(rows) / self.noise - (errors**2).sum(1) - (decay * weights).sum(1)
        else:
            by_noise = len(rows) * metric.solve(np.eye(len(self.noise))) - errors @ errors.T - decay @ weights.T
        return {"generative": 2 * (decay - errors @ code), "bias": -2 * errors.sum(1), "noise": by_noise}

    def _encoded(self, rows: Array) -> Array:
        inputs = rows @ self.recognition.T + self.recognition_bias
        if self.activation == "winner-take-all":
            return np.eye(inputs.shape[1])[inputs.argmax(1)]
        return inputs if self.activation == "linear" else softmax(inputs, axis=1)

    def _recognised(self, data: Any) -> tuple[Array, Array, Array]:
        """The rows, their codes, and the sum of the codes' covariances."""
        code = self._encoded(rows := self._read(data))
        return rows, code, np.diag(code.sum(0)) - code.T @ code if self.code_cov is None else len(rows) * self.code_cov

    def _tried(self, name: str, given: Any) -> Array:
        present: Array = getattr(self, name)
        if given is None:
            return present
        checked = checked_value(
            name,
            COVARIANCES["full" if present.ndim == 2 else "diag"] if name == "noise" else REAL,
            present.shape,
            given,
        )
        if checked is None or checked.shape != present.shape:
            raise GraphError(f"{name!r} has shape {np.shape(given)}, but its shape must be {present.shape}.")
        return checked

    def _read(self, data: Any) -> Array:
        evidence = read_evidence(self._structure, data)
        if given := [name for name in evidence.seen if name not in self.observed]:
            raise DataError(f"An autoencoder reads only {listing(self.observed)}. Leave out {listing(given)}.")
        for name in self.observed:
            if (incomplete := evidence.column(Ref(name)).incomplete).any():
                raise DataError(
                    f"{name!r} has a gap in {evidence.describe_row(int(incomplete.argmax()))}, and recognition weights "
                    f"hold only for complete rows. {INSTEAD}"
                )
        return np.hstack([evidence.seen[name].values for name in self.observed])


class Metric:
    """The inverse of a noise, or the identity where there is no noise at all."""

    def __init__(self, noise: Array) -> None:
        self.is_zero, self._factor = not noise.any(), None
        self._variances = np.ones(len(noise)) if self.is_zero else noise
        if self._variances.ndim == 2:
            try:
                self._factor = cho_factor(noise)
                self._variances = np.diag(self._factor[0]) ** 2
            except np.linalg.LinAlgError:
                self._variances = np.zeros(1)
        if not self._variances.all():
            raise GraphError("The noise is zero in only some directions. An autoencoder needs noise in all, or none.")
        self.log_determinant = float(np.log(self._variances).sum())

    def solve(self, columns: Array) -> Array:
        return columns / self._variances[:, None] if self._factor is None else cho_solve(self._factor, columns)
