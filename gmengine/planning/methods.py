"""The choice of method: whether each one applies, and which one "auto" takes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from gmengine.errors import Error, TooLargeError, listing
from gmengine.graph.structure import Structure
from gmengine.planning import groups as grouping
from gmengine.planning.cost import Cost, discrete_cost, estimate, in_bytes, rows_at_once, why_not_exact, with_rows
from gmengine.planning.group_cost import estimate_grouped
from gmengine.planning.groups import Group
from gmengine.planning.integration import FIRST_POINTS, MOST_AUTOMATIC_ENTRIES, MOST_ENTRIES, Integration
from gmengine.planning.plan import Plan, make_plan
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request
from gmengine.planning.visibility import Visibility

_COLLAPSED_STATES = 4096  # components in each row
_AT_POINTS = ("quadrature", "particles")
_STAND_INS = {
    "mixture": "Each entry of the nonlinear root {} is approximated by a weighted sum of Gaussians.",
    "sigma_points": "In each row, what is not linear in {} is replaced by a line through sigma points, plus noise.",
}
_MERITS = {
    "collapse": "Collapsing keeps the dependence between the switches and what they switch.",
    "loopy": "Only tables join the hidden nodes, and there loopy propagation tends to give the best marginals.",
    "structured": "A structured bound keeps the dependence within each group of nodes.",
    "quadrature": "Given a few hidden Gaussian entries all else is exact, and those are integrated numerically.",
    "particles": "Particles need only that the graph can be sampled.",
    "sampling": "With no evidence ahead, paths can simply be drawn.",
}


class NotApplicable(Error):
    """A method cannot be used on this graph with these data."""


class _DoesNotFit(NotApplicable, TooLargeError):
    pass


@dataclass(frozen=True)
class Provenance:
    """How a result was obtained."""

    method: str
    reason: str  # why by that method, in sentences
    groups: tuple[Group, ...] = ()
    stand_in: str | None = None  # for the nonlinear nodes: "sigma_points" or "mixture"

    @property
    def label(self) -> str:
        """The method as the user is told it."""
        return self.stand_in if self.stand_in and self.method == "exact" else self.method

    @staticmethod
    def of_exact() -> "Provenance":
        return Provenance("exact", "Exact inference fits the memory limit.")

    @property
    def exact(self) -> bool:
        return self.label == "exact"


@dataclass(frozen=True, eq=False)
class MethodChoice:
    provenance: Provenance
    plan: Plan
    by_exact_engine: bool = True  # one pass over the plan does it all
    integration: Integration | None = None  # for quadrature

    @property
    def method(self) -> str:
        return self.provenance.method

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.provenance.groups

    @property
    def works_at_points(self) -> bool:
        """Whether it gives hidden nodes values, and so needs no lines in the place of functions."""
        return self.method in _AT_POINTS and not self.by_exact_engine

    @property
    def is_affordable(self) -> bool:
        """Whether it is cheap enough to be taken without being asked for."""
        switching = [part for part in self.plan.continuous if part.switching and self.method == "collapse"]
        return all(self.plan.structure.configurations(part.boundary) <= _COLLAPSED_STATES for part in switching)


@lru_cache(maxsize=4)
def _recent_plan(structure: Structure, visibility: Visibility, asked: tuple[str, ...], marginals: bool) -> Plan:
    return make_plan(structure, visibility, asked=asked, marginals=marginals)


@dataclass(frozen=True, eq=False)
class InferenceProblem:
    """What is to be inferred, in terms of structure alone."""

    structure: Structure
    visibility: Visibility
    request: Request
    asked: Iterable[str] = ()
    marginals: bool = False
    filtering: bool = False  # each row may use only the rows so far
    continued: bool = False  # more rows will follow
    learning: bool = False
    decoding: bool = False  # the nodes that are asked for must be variables, even as leaves
    drawing: bool = False  # paths are drawn, from all rows at once
    together: tuple[Group, ...] = ()  # nodes that a message from earlier rows joins

    @cached_property
    def exact_plan(self) -> Plan:
        return _recent_plan(self.structure, self.visibility, tuple(self.asked), self.marginals)

    @cached_property
    def why_not_exact(self) -> str | None:
        reason = None if self.rows_at_once else why_not_exact(self.exact_plan, self.request.memory_limit)
        if not reason and self.structure.too_many_components and self.stand_ins:
            return "the mixtures that stand in for the nonlinear roots have too many joint components to sum"
        return reason

    @cached_property
    def rows_at_once(self) -> int | None:
        """Where exact inference fits in memory only with checkpoints, the rows between them.

        Many joint states are slow as well as large, so for those "auto" goes on to an approximation.
        """
        plan, limit = self.exact_plan, self.request.memory_limit
        if (
            self.drawing
            or self.stand_ins
            or not why_not_exact(plan, limit)
            or (self.together and self.visibility.sequences > 1)
        ):
            return None
        states = [name for name in plan.hidden if self.structure.nodes[name].discrete]
        is_heavy = sum(discrete_cost(plan, part).memory for part in plan.discrete) > limit / 2
        if (self.decoding and states) or (self.request.method != "exact" and is_heavy and len(states) > 1):
            return None
        return rows_at_once(plan, limit)

    @cached_property
    def stand_ins(self) -> dict[str, str]:
        """How each nonlinear node, function edge and angle that takes part is approximated."""
        source, plan = self.structure.source, self.exact_plan
        lines = {f.computes.key if f.computes else f.name: "sigma_points" for f in plan.nonlinear}
        return {name: "mixture" for name in (source.nonlinear if source else ()) if name in plan.nodes} | lines

    def _with_stand_ins(self, choice: MethodChoice) -> MethodChoice:
        stand_ins = {n: kind for n, kind in self.stand_ins.items() if kind == "mixture" or not choice.works_at_points}
        if not stand_ins:
            return choice
        kinds = sorted(set(stand_ins.values()))
        said = [
            _STAND_INS[kind].format(listing(n for n, stand_in in stand_ins.items() if stand_in == kind))
            for kind in kinds
        ]
        reason = " ".join(said + ([choice.provenance.reason] if choice.method != "exact" else []))
        return replace(choice, provenance=replace(choice.provenance, reason=reason, stand_in=kinds[-1]))

    @cached_property
    def _made(self) -> dict[Provenance, MethodChoice]:
        return {}

    def choice(self) -> MethodChoice:
        return next(self.choices([]))

    def choices(self, failures: list[str]) -> Iterator[MethodChoice]:
        """The method that was named; or for "auto" those that apply, best first. Raises where there are no more.

        The caller adds to `failures` why a choice did not work out.
        """
        return map(self._with_stand_ins, self._choices(failures))

    def _choices(self, failures: list[str]) -> Iterator[MethodChoice]:
        method = self.request.method
        if method == "exact" and self.stand_ins:
            raise TooLargeError(
                f"Exact inference is out of reach: {listing(self.stand_ins)} is nonlinear, so the posterior has "
                "no closed form. Use method='auto'."
            )
        if method in ("auto", "exact") and not self.why_not_exact:
            yield MethodChoice(Provenance.of_exact(), self.exact_plan)
        elif method == "exact":
            remedy = self.remedy(method) + (" Or raise memory_limit." if not self.exact_plan.obstacle else "")
            raise TooLargeError(f"Exact inference is too large: {self.why_not_exact}. {remedy}")
        elif method != "auto":
            try:
                choice = self._as(Provenance(method, "It was asked for."))
            except NotApplicable as failure:
                raise self.refusal(method, failure) from None
            yield choice
        else:
            yield from self._automatic(failures)

    def provenance_for(self, method: str) -> Provenance:
        cause = self.why_not_exact or f"{listing(self.stand_ins)} is nonlinear"
        return Provenance(method, f"Exact inference is out of reach: {cause}. {_MERITS[method]}")

    def refusal(self, method: str, failure: NotApplicable) -> NotApplicable:
        opening = f"The method {method!r} does not apply: "
        if str(failure).startswith(opening):  # from a question within this one
            return failure
        return type(failure)(f"{opening}{failure}. {self.remedy(method)}")

    def remedy(self, failed: str) -> str:
        usable = [] if self.why_not_exact else ["auto" if self.stand_ins else "exact"]
        for method in ("quadrature", "collapse", "structured", "loopy", "particles"):
            try:
                if method != failed and not usable and self._may_help(method):
                    usable.append(self._as(Provenance(method, "")).method)
            except Error:
                continue
        return f"Use method={usable[0]!r}." if usable and usable != [failed] else "No other method applies."

    def _may_help(self, method: str) -> bool:
        """Whether it gets round what stands in the way of exact inference."""
        plan = self.exact_plan
        return bool(plan.growing_mixture if method == "collapse" else plan.obstacle or method not in _AT_POINTS)

    def _automatic(self, failures: list[str]) -> Iterator[MethodChoice]:
        plan, free = self.exact_plan, self.request.groups is None
        only_tables = all(len({ref.name for ref in part.boundary}) < 2 for part in plan.continuous)
        loopy = free and only_tables and any(plan.discrete) and not (plan.obstacle or self.together)
        for_marginals = not (self.learning or self.decoding)
        has_edges = any(family.computes for family in plan.nonlinear)
        in_order = [
            ("quadrature", free and not has_edges),
            ("collapse", free),
            ("loopy", loopy and for_marginals),
            ("structured", True),
            ("loopy", loopy and not for_marginals),
            ("particles", free),
        ]
        for method in (method for method, suits in in_order if suits and self._may_help(method)):
            try:
                choice = self._as(self.provenance_for(method))
            except NotApplicable as failure:
                failures.append(str(failure))
                continue
            if choice.is_affordable:
                yield choice
        others = "; ".join(dict.fromkeys(failure for failure in failures if failure != self.why_not_exact))
        raise TooLargeError(
            f"Exact inference is too large: {self.why_not_exact}. "
            f"No approximation applies{': ' if others else ''}{others}."
            + ("" if plan.obstacle else " Raise memory_limit.")
        )

    def _as(self, provenance: Provenance) -> MethodChoice:
        if provenance not in self._made:
            self._made[provenance] = self._make(provenance)
        return self._made[provenance]

    def _make(self, provenance: Provenance) -> MethodChoice:
        method, exact_plan = provenance.method, self.exact_plan
        if method in _AT_POINTS:
            if not (self.why_not_exact or exact_plan.nonlinear):  # all can be summed out
                return MethodChoice(provenance, exact_plan)
            return self._by_quadrature(provenance) if method == "quadrature" else self._by_particles(provenance)
        if exact_plan.unsummable_gaps:
            raise NotApplicable(exact_plan.unsummable_gaps)
        if exact_plan.no_closed_form and method in ("collapse", "gibbs", "loopy"):
            raise NotApplicable(exact_plan.no_closed_form)
        if method == "gibbs" and "sigma_points" in self.stand_ins.values():
            raise NotApplicable(f"it cannot draw the nonlinear node {listing(self.stand_ins)} given its children")
        if method == "collapse":
            plan = make_plan(
                self.structure, self.visibility, asked=self.asked, marginals=self.marginals, collapsed=True
            )
            self._require_fit(estimate(plan), bool(plan.growing_mixture))
            return MethodChoice(provenance, plan)
        filtering = self.filtering and self.structure.temporal
        if filtering and method != "structured":
            raise NotApplicable("it passes messages both ways along time, so it cannot filter")
        if method == "loopy" and exact_plan.growing_mixture:
            raise NotApplicable(exact_plan.growing_mixture)
        plan = make_plan(self.structure, self.visibility, asked=self.asked, sum_leaves=not self.decoding)
        provenance = replace(provenance, groups=self._groups(method, plan))
        mixed = any(grouping.is_mixed(self.structure, group) for group in provenance.groups)
        if mixed and (self.why_not_exact or method != "structured"):
            raise NotApplicable(self.why_not_exact or "its groups cannot have both discrete and Gaussian nodes")
        if mixed or (filtering and len(provenance.groups) < 2 and not self.why_not_exact):
            return MethodChoice(provenance, exact_plan)
        cost = estimate_grouped(plan, provenance.groups, method, self.request.tuning.chains)
        self._require_fit(cost, len(provenance.groups) > 1 or bool(exact_plan.obstacle) or method == "mean_field")
        return MethodChoice(provenance, plan, by_exact_engine=False)

    def _by_quadrature(self, provenance: Provenance) -> MethodChoice:
        integration, visibility = Integration.of(self.exact_plan, self.marginals), self.visibility
        if obstacle := integration.obstacle(self.most_integrated):
            raise NotApplicable(obstacle)
        if self.structure.temporal and (self.together or (self.filtering and self.continued)):
            raise NotApplicable("it needs all the rows of a sequence at once")
        rows = visibility.rows // visibility.sequences if self.structure.temporal else 1
        points = FIRST_POINTS[integration.entries] ** integration.entries
        self._require_fit(estimate(with_rows(integration.rest, rows * points)), bool(integration.names))
        return MethodChoice(provenance, self.exact_plan, by_exact_engine=False, integration=integration)

    @property
    def most_integrated(self) -> int:
        """Entries in one row or sequence."""
        return MOST_ENTRIES if self.request.method == "quadrature" else MOST_AUTOMATIC_ENTRIES

    def _by_particles(self, provenance: Provenance) -> MethodChoice:
        return MethodChoice(provenance, replace(self.exact_plan, answers=self.exact_plan.nodes), by_exact_engine=False)

    def _groups(self, method: str, plan: Plan) -> tuple[Group, ...]:
        if method == "mean_field":
            return grouping.single_nodes(plan)
        if self.request.groups is not None:
            named = grouping.named_groups(plan, self.request.groups)
            return grouping.single_nodes(plan, [*named, *self.together])
        if method == "loopy":
            return grouping.single_nodes(plan, grouping.tied_by_zero_noise(plan))
        everything = self.structure.ordered(plan.hidden)
        if method == "structured" and not self.why_not_exact and grouping.is_small(plan) and everything:
            return (everything,)
        groups = grouping.joined_groups(plan, self.together)
        if (
            len(groups) == 1 and self.why_not_exact and not self.exact_plan.obstacle
        ):  # that is the plan that is too large
            return grouping.single_nodes(plan, [*grouping.tied_by_zero_noise(plan), *self.together])
        return groups

    def _require_fit(self, cost: Cost, approximates: bool) -> None:
        """A low limit is a way to ask for an approximation, so one that does approximate gets the usual allowance."""
        limit = max(self.request.memory_limit, DEFAULT_MEMORY_LIMIT * approximates)
        if cost.memory > limit:
            raise _DoesNotFit(
                f"it needs about {in_bytes(cost.memory)}, mostly for {cost.largest}, and may use {in_bytes(limit)}"
            )
