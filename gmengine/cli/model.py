"""From the MODEL argument to a graph."""

import inspect
import runpy
import sys
import traceback
import warnings
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Any

from gmengine import templates
from gmengine.cli.options import TemplateOptions
from gmengine.cli.output import printable
from gmengine.errors import Error, GraphError, listing
from gmengine.graph.graph import Graph, structure_of
from gmengine.io import load
from gmengine.io.files import as_path, format_suffix
from gmengine.io.networks import NETWORK_FORMATS
from gmengine.parameters.forms import FORM_AXES

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".jsonl", ".ndjson", ".npy")


def graph_from_file(model: str, options: TemplateOptions, *, learn: bool = False) -> Graph | None:
    """The graph in a file, or None where `model` names a template. `learn` frees the tables of a network file."""
    path = as_path(model)
    if model in templates.BY_SIZES or not (path.suffix or path.exists() or path.name != model):
        _refuse_options(model, options, set(inspect.signature(templates.by_name(model)).parameters))
        return None
    _refuse_options(model, options, set())
    if path.is_dir():
        path /= "model.json"  # a folder that `fit --out` wrote
    if format_suffix(path) in _TABLE_SUFFIXES:
        raise Error(f"{model!r} looks like data. The model comes first: gmengine COMMAND MODEL DATA.")
    return _run(path) if path.suffix.lower() == ".py" else _load(path, learn and format_suffix(path) in NETWORK_FORMATS)


def template_graph(
    name: str, dim: int, inputs: int, options: TemplateOptions, distribution: Any = None
) -> tuple[Graph, str]:
    """The template's graph, and the Python call that makes it."""
    if options.noise not in (None, *FORM_AXES):
        raise Error(f"--noise must be one of {listing(FORM_AXES)}, not {options.noise!r}.")
    template = templates.by_name(name)
    settings = {**asdict(options), "inputs": inputs or None, "distribution": distribution}
    given = {key: value for key, value in settings.items() if value is not None}
    values = {"dim": dim, "latent": 2 if dim > 2 else 1, "states": 2, "chains": 2}
    parameters = inspect.signature(template).parameters
    values = {key: values[key] for key, parameter in parameters.items() if parameter.default is parameter.empty} | given
    arguments = {key: values[key] for key in parameters if key in values}
    return template(**arguments), f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"


def has_values(graph: Graph) -> bool:
    structure = structure_of(graph)
    return not structure.unset


def _refuse_options(model: str, options: TemplateOptions, accepted: set[str]) -> None:
    for key, value in asdict(options).items():
        if value not in (None, [], ()) and key not in accepted:
            flags = ", ".join(f"--{name}" for name in asdict(options) if name in accepted)
            reason = f"which takes {flags}" if flags else "since a model file sets its own sizes"
            raise Error(f"--{key} does not apply to {model!r}, {reason}.")


def _load(path: Path, learn: bool) -> Graph:
    with warnings.catch_warnings(record=True, action="always", category=UnicodeWarning) as caught:
        warnings.simplefilter("always", UserWarning)  # how a network file was read
        graph = load(path, learn=learn)
    for warning in caught or ():
        print(f"Warning: {printable(str(warning.message))}", file=sys.stderr)
    return graph


def _run(path: Path) -> Graph:
    if not path.is_file():
        raise Error(f"There is no file {str(path)!r}. Check its name and folder.")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    try:
        with redirect_stdout(sys.stderr):
            graph = runpy.run_path(str(path), run_name="gmengine_model").get("graph")
    except (Exception, SystemExit) as cause:
        lines = [frame.lineno for frame in traceback.extract_tb(cause.__traceback__) if frame.filename == str(path)]
        kind = "" if isinstance(cause, Error) else f"{type(cause).__name__}: "
        raise GraphError(f"{path}{f', line {lines[-1]}' if lines else ''}: {kind}{cause}") from None
    finally:
        sys.path.remove(folder)
    if not isinstance(graph, Graph):
        raise GraphError(f"{path} must define `graph`, a gm.Graph, at its top level: graph = gm.Graph().")
    structure_of(graph)
    return graph
