"""All that the planner needs to know of the data: which nodes are fully, partly or never observed."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from gmengine.data.evidence import Evidence
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure


@dataclass(frozen=True)
class Visibility:
    seen: frozenset[str]  # the nodes with at least one value
    gappy: frozenset[str]  # the nodes with at least one entry missing
    gaps_read: frozenset[tuple[Ref, str]]  # (parent, child): the child follows an entry that is missing
    rows: int = 1
    sequences: int = 1

    @staticmethod
    def of(evidence: Evidence, continued: bool = False) -> "Visibility":
        """`continued`: more rows will follow, and may read the gaps in the last of these."""
        structure = evidence.structure
        return Visibility(
            frozenset(evidence.seen),
            frozenset(name for name in structure.nodes if evidence.column(Ref(name)).gaps is not None),
            frozenset(
                (ref, name)
                for name, family in structure.families.items()
                for ref in family.reads
                if evidence.reads_gap(family, ref, continued)
            ),
            evidence.rows,
            evidence.sequences,
        ).given(structure, ())

    def given(self, structure: Structure, names: Collection[str]) -> "Visibility":
        """With these nodes seen in full. A function of what is known is then known too, though it is no evidence."""
        known = set(names)
        for name in (name for name in structure.families if structure.source and structure.nodes[name].is_function):
            if all(ref.name in known for ref, child in self.gaps_read if child == name):
                known.add(name)
        if not known:
            return self
        gaps_read = frozenset((ref, child) for ref, child in self.gaps_read if ref.name not in known)
        return replace(self, seen=(self.seen - known).union(names), gappy=self.gappy - known, gaps_read=gaps_read)

    def computes(self, family: Family) -> bool:
        """Whether the node is a function of what is known."""
        return family.node.is_function and family.name not in self.seen and family.name not in self.gappy

    def after(self, earlier: "Visibility") -> "Visibility":
        """For rows that continue earlier ones: what was once hidden stays a variable."""
        return Visibility(
            self.seen | earlier.seen,
            self.gappy | earlier.gappy,
            self.gaps_read | earlier.gaps_read,
            self.rows,
            self.sequences,
        )

    @staticmethod
    def declared(structure: Structure) -> "Visibility":
        """Complete data on the observed nodes and the inputs, and none on the others."""
        seen = frozenset(name for name, node in structure.nodes.items() if node.observed or node.kind == "input")
        gaps_read = frozenset(
            (ref, name)
            for name, family in structure.families.items()
            for ref in family.reads
            if ref.name not in seen or (ref.lag and family.initial == "stationary")
        )
        return Visibility(seen, frozenset(structure.nodes) - seen, gaps_read).given(structure, ())
