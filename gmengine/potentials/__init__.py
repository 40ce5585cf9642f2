"""Gaussian and discrete potentials, and the operations of belief propagation on them."""
