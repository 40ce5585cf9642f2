"""What the spectral methods require of a graph and of its data."""

from collections.abc import Hashable
from typing import Any

from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import DataError, GraphError, listing
from gmengine.graph.nodes import Node, Ref
from gmengine.graph.structure import Structure


def outputs_of(structure: Structure) -> list[Node]:
    """The observed nodes, in the order declared."""
    if inputs := [name for name, node in structure.nodes.items() if node.kind == "input"]:
        raise GraphError(f"Spectral methods need the same law in every row, so no inputs. Remove {listing(inputs)}.")
    if not (outputs := [node for node in structure.nodes.values() if node.observed]):
        raise GraphError("Spectral methods need outputs, and no node is observed. Declare one with observed=True.")
    return outputs


def require_discrete(structure: Structure, advice: str) -> None:
    if others := [name for name, node in structure.nodes.items() if not node.discrete]:
        raise GraphError(f"Operators need a graph whose nodes are all discrete, unlike {listing(others)}. {advice}")


def remembered_values(structure: Structure) -> list[Ref]:
    """All that later rows read, as the present row names it."""
    reach = dict.fromkeys(structure.remembered, 1)
    for ref in (ref for family in structure.families.values() for ref in family.reads if ref.lag):
        reach[ref.name] = max(reach[ref.name], ref.lag)
    return [Ref(name, lag) for name, rows in reach.items() for lag in range(rows)]


def read_outputs(structure: Structure, data: Any, sequence: Hashable | None) -> Evidence:
    evidence = read_evidence(structure, data, sequence)
    if hidden := [name for name in evidence.seen if not structure.nodes[name].observed]:
        raise DataError(
            f"Spectral methods read the observed nodes alone, and the data also hold {listing(hidden)}. "
            "Leave them out (gm.sample does, with hidden=False)."
        )
    return evidence
