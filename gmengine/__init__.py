"""Declare a graphical model; one engine derives its inference and learning."""

from gmengine import priors, templates, wta
from gmengine.data.weights import Moments
from gmengine.errors import DataError, Error, FitWarning, GraphError, TooLargeError
from gmengine.graph.graph import Graph
from gmengine.graph.nodes import Node
from gmengine.graph.params import Param, diag
from gmengine.io import load, read_table, save
from gmengine.learning.fit import fit
from gmengine.learning.online import OnlineFit
from gmengine.learning.result import Fit, Progress
from gmengine.planning.request import Tuning
from gmengine.queries.decode import decode
from gmengine.queries.forecast import forecast
from gmengine.queries.infer import infer, log_likelihood
from gmengine.queries.posterior import NodePosterior, Posterior
from gmengine.queries.sample import sample
from gmengine.queries.stream import Filter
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
    "Moments",
    "Node",
    "NodePosterior",
    "OnlineFit",
    "Param",
    "Posterior",
    "Progress",
    "TooLargeError",
    "Tuning",
    "decode",
    "diag",
    "explain",
    "fit",
    "forecast",
    "infer",
    "load",
    "log_likelihood",
    "priors",
    "read_table",
    "sample",
    "save",
    "templates",
    "wta",
]
