"""`save` and `load`: a graph in a versioned JSON file. docs/files.md specifies the format."""

import json
from pathlib import Path
from typing import Any

from gmengine.errors import Error, GraphError
from gmengine.graph.graph import Graph, structure_of
from gmengine.io.files import PathLike, as_path, read_bytes, replacing
from gmengine.io.model_reader import graph_from
from gmengine.io.model_writer import node_records

FORMAT = "gmengine"
VERSION = 1
MAX_MODEL_BYTES = 1_000_000_000


def save(graph: Graph, path: PathLike) -> None:
    """Write the graph to a `.json` file, exactly. An existing file is replaced only by a complete one."""
    structure_of(graph)
    file_path = _json_path(path)
    text = _laid_out({"format": FORMAT, "version": VERSION, "nodes": node_records(graph)}) + "\n"
    if len(text.encode(errors="backslashreplace")) > MAX_MODEL_BYTES:
        raise Error(f"The saved graph would pass the limit of {MAX_MODEL_BYTES:,} bytes. Use a 'diag' noise.")
    with replacing(file_path) as file:
        file.write(text)


def load(path: PathLike) -> Graph:
    """The graph in a file that `save` wrote. It passes the checks of any declaration, and no code is run."""
    file_path = _json_path(path)
    name, content = repr(str(file_path)), read_bytes(file_path, MAX_MODEL_BYTES, GraphError)
    remedy = "Restore the file, or save the graph again."
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as cause:
        raise GraphError(f"{name} is damaged: it is not valid JSON ({cause}). {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise GraphError(f'{name} is not a saved graph: it lacks "format": "{FORMAT}". Use a file from gm.save.')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise GraphError(f"{name} is damaged: its format version is {version!r:.40}. {remedy}")
    if version > VERSION:
        raise GraphError(
            f"{name} has format version {version}, newer than the version {VERSION} that this release reads. "
            "Upgrade gmengine."
        )
    try:
        return graph_from(document)
    except Error as cause:
        raise type(cause)(f"{name} is damaged. {cause}") from None


def _json_path(path: PathLike) -> Path:
    file_path = as_path(path)
    if file_path.suffix.lower() != ".json":
        raise Error(
            f"Graphs are saved and loaded as '.json' files, and {str(file_path)!r} is not one. "
            "Other formats (.bif, .xml, .net, .gz) are not supported yet."
        )
    return file_path


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("an object has the same field twice")
    return record


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each field, and each parameter on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value and "learnt" not in value and "lag" not in value:
        fields = (f'{inner}"{key}": {_laid_out(item, inner)}' for key, item in value.items())
        return "{\n" + ",\n".join(fields) + f"\n{indent}}}"
    if isinstance(value, list) and value and all(isinstance(item, dict) and "type" not in item for item in value):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
