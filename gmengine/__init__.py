"""Declare a graphical model; one engine derives its inference and learning."""

from importlib import import_module
from types import ModuleType

from gmengine import errors, priors, templates, wta
from gmengine.data.frames import to_frame
from gmengine.data.weights import Moments
from gmengine.errors import DataError, Error, FitWarning, GraphError, TooLargeError
from gmengine.graph.graph import Graph
from gmengine.graph.nodes import Node
from gmengine.graph.params import Param, diag
from gmengine.io import load, read_table, save
from gmengine.learning.fit import fit
from gmengine.learning.online import OnlineFit
from gmengine.learning.result import Fit, Progress
from gmengine.networkx_view import to_networkx
from gmengine.planning.request import Tuning
from gmengine.queries.decode import decode
from gmengine.queries.forecast import forecast
from gmengine.queries.infer import infer, log_likelihood
from gmengine.queries.posterior import NodePosterior, Posterior
from gmengine.queries.sample import sample
from gmengine.queries.stream import Filter
from gmengine.selection.anomalies import Anomalies, anomaly_scores
from gmengine.selection.classifier import Classifier
from gmengine.selection.compare import compare
from gmengine.selection.comparison import Comparison
from gmengine.selection.rotation import rotate
from gmengine.views import notebook as _notebook  # noqa: F401  (it registers the renderers)
from gmengine.views import plot
from gmengine.views.difference import Difference, difference
from gmengine.views.draw import draw
from gmengine.views.explain import Explanation, explain
from gmengine.views.family import FamilyMap, family
from gmengine.views.picture import Picture
from gmengine.views.report import report

__all__ = [
    "Anomalies",
    "Classifier",
    "Comparison",
    "DataError",
    "Difference",
    "Error",
    "Explanation",
    "FamilyMap",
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
    "Picture",
    "Posterior",
    "Progress",
    "TooLargeError",
    "Tuning",
    "anomaly_scores",
    "compare",
    "decode",
    "diag",
    "difference",
    "draw",
    "explain",
    "family",
    "fit",
    "forecast",
    "infer",
    "load",
    "log_likelihood",
    "plot",
    "priors",
    "read_table",
    "report",
    "rotate",
    "sample",
    "save",
    "templates",
    "to_frame",
    "to_networkx",
    "wta",
]


def __getattr__(name: str) -> ModuleType:
    if name == "sklearn":  # on first use, since scikit-learn is optional
        return import_module("gmengine.sklearn")
    raise AttributeError(f"module 'gmengine' has no attribute {name!r}. {errors.suggestion(name, __all__)}")
