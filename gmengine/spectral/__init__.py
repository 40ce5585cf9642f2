"""Discrete chains as products of matrices, and their estimation from the moments of the data, without iteration."""

from gmengine.spectral.estimator import estimate, singular_values
from gmengine.spectral.flattening import operators
from gmengine.spectral.operator_form import Operators
from gmengine.spectral.recovery import start

__all__ = ["Operators", "estimate", "operators", "singular_values", "start"]
