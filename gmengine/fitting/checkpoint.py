"""A fit's best values so far, in an ordinary model file."""

import logging
import time
from collections.abc import Callable

import numpy as np

from gmengine.distributions.records import record_of
from gmengine.errors import Error
from gmengine.graph.graph import Graph, structure_of, with_values
from gmengine.graph.structure import Slot
from gmengine.io.files import PathLike, as_path, format_suffix
from gmengine.io.model_file import load, save

_SECONDS = 10.0  # between writes

_log = logging.getLogger(__name__)


class CheckpointFile:
    def __init__(self, path: PathLike, graph: Graph) -> None:
        self.path, self.graph = as_path(path), graph
        self.notes: list[str] = []  # on the last write
        self._due = -np.inf
        if format_suffix(self.path) != ".json" or not self.path.parent.is_dir():
            raise Error(f"checkpoint must be a '.json' file in a folder that exists, not {str(self.path)!r}.")

    def resumed(self) -> Graph | None:
        """The graph, starting from the saved values. A file that holds anything else is left as it is."""
        if not self.path.exists():
            return None
        ours = structure_of(self.graph)
        functions = {link.name: link.source for node in ours.nodes.values() for link in node.links if link.source}
        functions |= {edge.name: edge.function for edge in ours.functions}
        for distribution in filter(None, (node.distribution for node in ours.nodes.values())):
            record_of(distribution, functions)
        theirs = structure_of(load(self.path, functions=functions))
        if (ours.slots.keys(), ours.variables.keys()) != (theirs.slots.keys(), theirs.variables.keys()) or not all(
            _alike(slot, theirs.slots[key]) for key, slot in ours.slots.items()
        ):
            raise Error(
                f"The checkpoint {str(self.path)!r} holds a fit of another graph. Name another file, or delete it."
            )
        return with_values(self.graph, theirs.known_values())

    def write(self, graph: Graph) -> None:
        """A file that cannot be written must not cost the fit that it was to protect."""
        try:
            save(graph, self.path)
            self.notes = []
        except (OSError, Error) as cause:
            note = f"The checkpoint {str(self.path)!r} could not be written, so save the fit elsewhere. {cause}"
            if not self.notes:
                _log.warning("%s", note)
            self.notes = [note]
        self._due = time.monotonic() + _SECONDS

    def write_if_due(self, best: Callable[[], Graph]) -> None:
        if time.monotonic() > self._due:
            self.write(best())


def _alike(ours: Slot, theirs: Slot) -> bool:
    if (ours.shape, ours.axes, ours.tie) != (theirs.shape, theirs.axes, theirs.tie) or theirs.start is None:
        return False
    if ours.derived or theirs.derived:
        return str(ours.derived and ours.derived.formula) == str(theirs.derived and theirs.derived.formula)
    return np.array_equal(ours.free, theirs.free) and (
        ours.start is None or bool((ours.start == theirs.start)[~ours.free].all())
    )
