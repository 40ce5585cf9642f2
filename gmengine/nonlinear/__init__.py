"""Nonlinear nodes: by change of variables where that is exact, and otherwise through Gaussian stand-ins."""
