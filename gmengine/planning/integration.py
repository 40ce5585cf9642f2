"""What quadrature integrates: the few hidden Gaussians given which the exact engine can do the rest."""

from dataclasses import dataclass

from gmengine.errors import listing
from gmengine.planning.plan import Plan, make_plan

MOST_ENTRIES, MOST_AUTOMATIC_ENTRIES = 6, 3  # in one row or sequence
FIRST_POINTS = (1, 13, 7, 5, 4, 3, 3)  # along each axis, by the number of entries


@dataclass(frozen=True, eq=False)
class Integration:
    plan: Plan
    names: tuple[str, ...]
    rest: Plan  # with those nodes seen

    @staticmethod
    def of(plan: Plan, marginals: bool) -> "Integration":
        structure = plan.structure
        readers = [*plan.nonlinear, *(family for family in plan.families if family.is_generalised)]
        refs = [ref for family in readers for ref in plan.gaussian_parents(family)]
        refs += [ref for part in plan.continuous if part.switching for ref in part.interface]
        names = structure.ordered(ref.name for ref in refs if not structure.nodes[ref.name].is_function)
        visibility = plan.visibility.given(structure, names)
        asked = plan.nodes & plan.answers
        return Integration(plan, names, make_plan(structure, visibility, asked=asked, marginals=marginals))

    @property
    def entries(self) -> int:
        """At least. A node that is partly seen may miss only one at a time."""
        nodes, seen = self.plan.structure.nodes, self.plan.visibility.seen
        return sum(1 if name in seen else nodes[name].dim for name in self.names)

    def obstacle(self, most_entries: int) -> str | None:
        structure, seen = self.plan.structure, self.plan.visibility.seen
        if structure.temporal and (varying := [name for name in self.names if not structure.nodes[name].per_sequence]):
            return f"the rows depend on one another, and each has its own unobserved {listing(varying)}"
        if given := [family.name for family in self.plan.nonlinear if family.node.is_function and family.name in seen]:
            return f"the data hold values of the nonlinear node {listing(given)}"
        if self.entries > most_entries:
            return f"{listing(self.names)} has {self.entries} unobserved entries, past its limit of {most_entries}"
        return self.rest.obstacle
