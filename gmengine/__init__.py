"""Declare a graphical model; one engine derives its inference and learning."""

from gmengine.errors import DataError, Error, FitWarning, GraphError, TooLargeError
from gmengine.graph.graph import Graph
from gmengine.graph.nodes import Node
from gmengine.graph.params import Param, diag

__all__ = ["DataError", "Error", "FitWarning", "Graph", "GraphError", "Node", "Param", "TooLargeError", "diag"]
