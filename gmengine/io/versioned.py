"""A JSON file that names its format and its version."""

import json
from pathlib import Path
from typing import Any

from gmengine.errors import GraphError
from gmengine.io.files import read_unpacked

MAX_MODEL_BYTES = 1_000_000_000


def read_versioned(path: Path, form: str, newest: int, noun: str, writer: str) -> dict[str, Any]:
    """The file's fields. For messages, it holds a `noun` that the function `writer` saved."""
    name, content = repr(str(path)), read_unpacked(path, MAX_MODEL_BYTES)
    remedy = f"Restore the file, or save the {noun} again."
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as cause:
        raise GraphError(f"{name} is damaged: it is not valid JSON ({cause}). {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != form:
        raise GraphError(f'{name} is not a saved {noun}: it lacks "format": "{form}". Use a file from {writer}.')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise GraphError(f"{name} is damaged: its format version is {version!r:.40}. {remedy}")
    if version > newest:
        raise GraphError(
            f"{name} has format version {version}, newer than the version {newest} that this release reads. "
            "Upgrade gmengine."
        )
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("an object has the same field twice")
    return record
