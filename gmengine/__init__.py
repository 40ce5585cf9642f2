"""Declare a graphical model; one engine derives its inference and learning."""

from gmengine import templates
from gmengine.errors import DataError, Error, FitWarning, GraphError, TooLargeError
from gmengine.graph.graph import Graph
from gmengine.graph.nodes import Node
from gmengine.graph.params import Param, diag
from gmengine.inference.decode import decode
from gmengine.inference.forecast import forecast
from gmengine.inference.posterior import NodePosterior, Posterior
from gmengine.inference.queries import infer, log_likelihood
from gmengine.inference.sample import sample
from gmengine.inference.stream import Filter
from gmengine.io import load, read_table, save
from gmengine.learning.fit import Fit, Progress, fit
from gmengine.views.explain import Explanation, explain

__all__ = [
    "DataError",
    "Error",
    "Explanation",
    "Filter",
    "Fit",
    "FitWarning",
    "Graph",
    "GraphError",
    "Node",
    "NodePosterior",
    "Param",
    "Posterior",
    "Progress",
    "TooLargeError",
    "decode",
    "diag",
    "explain",
    "fit",
    "forecast",
    "infer",
    "load",
    "log_likelihood",
    "read_table",
    "sample",
    "save",
    "templates",
]
