"""Declare a graphical model; one engine derives its inference and learning.

Start with `Graph` or `templates`, learn with `fit`, and ask with `infer`. The examples in the docstrings follow
`import numpy as np` and `import gmengine as gm`.

Each name is imported when it is first used, so that importing the package costs next to nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gmengine import continuous_time, datasets, distributions, parts, priors, spectral, templates, wta
    from gmengine.analysis.anomalies import Anomalies, anomaly_scores
    from gmengine.analysis.autoencoder import autoencoder
    from gmengine.analysis.rotation import rotate
    from gmengine.analysis.two_layers import Autoencoder
    from gmengine.checking.backtest import Backtest, backtest
    from gmengine.checking.residuals import Residuals, residuals
    from gmengine.crf.model import CRF
    from gmengine.data.frames import to_frame
    from gmengine.data.sources.opening import Blocks
    from gmengine.data.weights import Moments
    from gmengine.distributions import Distribution
    from gmengine.distributions.check import check_distribution
    from gmengine.errors import ConvergenceWarning, DataError, DataWarning, Error, FitWarning, GraphError, TooLargeError
    from gmengine.fitting.bootstrap import Bootstrap
    from gmengine.fitting.each import Fits, fit_each
    from gmengine.fitting.fit import fit
    from gmengine.fitting.online import OnlineFit
    from gmengine.fitting.result import Fit, Progress
    from gmengine.formulas.expression import array
    from gmengine.graph.graph import Graph
    from gmengine.graph.intervention import intervene
    from gmengine.graph.nodes import Node
    from gmengine.io import load, read_table, save
    from gmengine.networkx_view import to_networkx
    from gmengine.parameters.param import Param, diag
    from gmengine.planning.request import Tuning
    from gmengine.queries.decode import decode
    from gmengine.queries.filter import Filter
    from gmengine.queries.forecast import forecast
    from gmengine.queries.infer import infer
    from gmengine.queries.likelihood import log_likelihood
    from gmengine.queries.paths import sample_posterior
    from gmengine.queries.posterior import NodePosterior, Posterior
    from gmengine.queries.sample import sample
    from gmengine.rewrites.soft_evidence import Likelihood
    from gmengine.selection.classifier import Classifier
    from gmengine.selection.compare import compare
    from gmengine.selection.comparison import Comparison
    from gmengine.templates.grids import grid_table
    from gmengine.threads import get_threads, set_threads
    from gmengine.views import plot
    from gmengine.views.difference import Difference, difference
    from gmengine.views.draw import draw
    from gmengine.views.explain import Explanation, explain
    from gmengine.views.family import FamilyMap, family
    from gmengine.views.picture import Picture
    from gmengine.views.report import report

__all__ = [
    "CRF",
    "Anomalies",
    "Autoencoder",
    "Backtest",
    "Blocks",
    "Bootstrap",
    "Classifier",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Difference",
    "Distribution",
    "Error",
    "Explanation",
    "FamilyMap",
    "Filter",
    "Fit",
    "FitWarning",
    "Fits",
    "Graph",
    "GraphError",
    "Likelihood",
    "Moments",
    "Node",
    "NodePosterior",
    "OnlineFit",
    "Param",
    "Picture",
    "Posterior",
    "Progress",
    "Residuals",
    "TooLargeError",
    "Tuning",
    "anomaly_scores",
    "array",
    "autoencoder",
    "backtest",
    "check_distribution",
    "compare",
    "continuous_time",
    "datasets",
    "decode",
    "diag",
    "difference",
    "distributions",
    "draw",
    "explain",
    "family",
    "fit",
    "fit_each",
    "forecast",
    "get_threads",
    "grid_table",
    "infer",
    "intervene",
    "load",
    "log_likelihood",
    "parts",
    "plot",
    "priors",
    "read_table",
    "report",
    "residuals",
    "rotate",
    "sample",
    "sample_posterior",
    "save",
    "set_threads",
    "spectral",
    "templates",
    "to_frame",
    "to_networkx",
    "wta",
]

_MODULES = {
    name: name
    for name in (
        "continuous_time",
        "datasets",
        "distributions",
        "errors",
        "parts",
        "priors",
        "sklearn",
        "spectral",
        "templates",
        "wta",
    )
}
_MODULES["plot"] = "views.plot"
_HOMES = {
    "analysis.anomalies": ("Anomalies", "anomaly_scores"),
    "analysis.autoencoder": ("autoencoder",),
    "analysis.rotation": ("rotate",),
    "analysis.two_layers": ("Autoencoder",),
    "checking.backtest": ("Backtest", "backtest"),
    "checking.residuals": ("Residuals", "residuals"),
    "graph.intervention": ("intervene",),
    "rewrites.soft_evidence": ("Likelihood",),
    "crf.model": ("CRF",),
    "data.frames": ("to_frame",),
    "data.sources.opening": ("Blocks",),
    "data.weights": ("Moments",),
    "distributions": ("Distribution",),
    "distributions.check": ("check_distribution",),
    "errors": ("ConvergenceWarning", "DataError", "DataWarning", "Error", "FitWarning", "GraphError", "TooLargeError"),
    "fitting.bootstrap": ("Bootstrap",),
    "fitting.each": ("Fits", "fit_each"),
    "fitting.fit": ("fit",),
    "fitting.online": ("OnlineFit",),
    "fitting.result": ("Fit", "Progress"),
    "formulas.expression": ("array",),
    "graph.graph": ("Graph",),
    "graph.nodes": ("Node",),
    "io": ("load", "read_table", "save"),
    "networkx_view": ("to_networkx",),
    "parameters.param": ("Param", "diag"),
    "planning.request": ("Tuning",),
    "queries.decode": ("decode",),
    "queries.filter": ("Filter",),
    "queries.forecast": ("forecast",),
    "queries.infer": ("infer",),
    "queries.likelihood": ("log_likelihood",),
    "queries.paths": ("sample_posterior",),
    "queries.posterior": ("NodePosterior", "Posterior"),
    "queries.sample": ("sample",),
    "selection.classifier": ("Classifier",),
    "selection.compare": ("compare",),
    "selection.comparison": ("Comparison",),
    "templates.grids": ("grid_table",),
    "threads": ("get_threads", "set_threads"),
    "views.difference": ("Difference", "difference"),
    "views.draw": ("draw",),
    "views.explain": ("Explanation", "explain"),
    "views.family": ("FamilyMap", "family"),
    "views.picture": ("Picture",),
    "views.report": ("report",),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        globals()[name] = import_module(f"gmengine.{_MODULES[name]}")
    elif home := next((home for home, names in _HOMES.items() if name in names), None):
        globals()[name] = getattr(import_module(f"gmengine.{home}"), name)
    else:
        hint = import_module("gmengine.errors").suggestion(name, __all__)
        raise AttributeError(f"module 'gmengine' has no attribute {name!r}. {hint}")
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
