"""`save` and `load`: a graph in a versioned JSON file, which docs/files.md specifies, or in a network file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gmengine.errors import Error, TooLargeError, listing
from gmengine.graph.graph import Graph, structure_of
from gmengine.io.files import PathLike, as_path, format_suffix, write_packed
from gmengine.io.labels import needs_version_3
from gmengine.io.model_reader import MissingFunction, graph_from
from gmengine.io.model_writer import graph_records
from gmengine.io.networks import NETWORK_FORMATS, load_network, save_network
from gmengine.io.versioned import MAX_MODEL_BYTES, read_versioned

FORMAT = "gmengine"
VERSION = 6  # a graph is written in the earliest version that holds it


def save(graph: Graph, path: PathLike) -> None:
    """Write the graph, exactly, in the format that the suffix names. A file is replaced only by a complete one.

    `.json` holds any graph. `.bif`, `.xml` (XMLBIF), `.net` (Hugin), `.xdsl` (GeNIe) and `.uai` hold the values of a
    discrete Bayesian network, and `.net` also scalar Gaussian nodes. A further `.gz` packs the file.
    """
    structure, file_path = structure_of(graph), as_path(path)
    if _is_network(file_path):
        save_network(graph, file_path)
        return
    records = graph_records(graph)
    nodes = records["nodes"]
    labels = (label for node in nodes for field in ("labels", "columns") for label in node.get(field, ()))
    has_links = any("link" in parameter for node in nodes for parameter in node["parameters"].values())
    has_distributions = has_links or any("distribution" in node for node in nodes)
    has_formulas = any(slot.derived for slot in structure.slots.values()) or any(
        declared.formula or declared.name or declared.bounds
        for d in structure.declarations.values()
        for declared in d.params.values()
    )
    needs = [True, bool(structure.by_row), any(map(needs_version_3, labels)), has_distributions, has_formulas]
    needs.append(bool(structure.functions) or any(n.is_carried or n.angles for n in structure.nodes.values()))
    version = max(number for number, is_needed in enumerate(needs, 1) if is_needed)
    text = _laid_out({"format": FORMAT, "version": version} | records) + "\n"
    content = text.encode(errors="backslashreplace")
    if len(content) > MAX_MODEL_BYTES:
        raise Error(f"The saved graph would pass the limit of {MAX_MODEL_BYTES:,} bytes. Use a 'diag' noise.")
    write_packed(file_path, content)


def load(
    path: PathLike, *, learn: bool = False, encoding: str | None = None, functions: Mapping[str, Any] | None = None
) -> Graph:
    """The graph in a `.json`, `.bif`, `.xml`, `.net`, `.xdsl` or `.uai` file, maybe `.gz`. No code is run.

    A network's values are fixed, or with `learn=True` learnt by `fit` from the file's values. Its `encoding` is
    detected unless given. `functions` supplies, by name, the user's own distributions and functions.
    """
    file_path = as_path(path)
    if _is_network(file_path):
        return load_network(file_path, learn=learn, encoding=encoding)
    if learn or encoding:
        raise Error("`learn` and `encoding` are for network files: a '.json' file itself says both. Leave them out.")
    return _load_json(file_path, functions or {})


def _load_json(path: Path, functions: Mapping[str, Any]) -> Graph:
    name, document = repr(str(path)), read_versioned(path, FORMAT, VERSION, "graph", "gm.save")
    try:
        return graph_from(document, functions)
    except MissingFunction:
        raise
    except TooLargeError as cause:
        raise TooLargeError(f"Cannot load {name}. {cause}") from None
    except Error as cause:
        raise type(cause)(f"{name} is damaged. {cause}") from None


def _is_network(path: Path) -> bool:
    suffix = format_suffix(path)
    if suffix != ".json" and suffix not in NETWORK_FORMATS:
        raise Error(
            f"The suffix of {str(path)!r} names no format of a graph. Use '.json', or for a Bayesian network "
            f"one of {listing(NETWORK_FORMATS)}; each may be followed by '.gz'."
        )
    return suffix in NETWORK_FORMATS


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each field, and each parameter on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value and value.keys().isdisjoint(("learnt", "lag", "value")):
        fields = (f'{inner}"{key}": {_laid_out(item, inner)}' for key, item in value.items())
        return "{\n" + ",\n".join(fields) + f"\n{indent}}}"
    if isinstance(value, list) and value and all(isinstance(item, dict) and "type" not in item for item in value):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
