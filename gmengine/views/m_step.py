"""The M step's updates, read off each family's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Slot, Structure
from gmengine.views.e_step import block
from gmengine.views.formula import ONE, Formula, apply, call, equal, listed, literal, total
from gmengine.views.lesson import Item, Line
from gmengine.views.notation import Notation, is_noiseless, normal


def m_step(structure: Structure, seen: frozenset[str], in_limit: bool) -> list[Item]:
    updates = [_Updates(structure, family, seen, in_limit) for family in structure.families.values()]
    items = [item for update in updates for item in update.items()]
    if not items:
        return []
    opening = "E and q are under the E step's posterior, and sums over t run over the rows of all sequences."
    return [
        opening + " A line holds for each setting of the states on its left, and uses the new values above it:",
        *items,
        *_provisos(structure),
    ]


def has_ratio_updates(family: Family) -> bool:
    """Whether the M step of its intercept, with no weights, is an expected sum over an expected count."""
    distribution = family.node.distribution
    return family.node.discrete or bool(distribution and list(distribution.parameters) == [distribution.mean_parameter])


def closed_form(structure: Structure, family: Family) -> str | None:
    """A distribution's own M step in words, where that is the one taken."""
    slots, law = [structure.slots[key] for key in family.intercept_keys], family.node.distribution
    is_plain = all(structure.is_unconstrained(slot.key) and slot.axes == family.selectors for slot in slots)
    return law.m_step if law and is_plain and not (family.weighted or family.functions) else None


def _provisos(structure: Structure) -> list[Item]:
    items: list[Item] = []
    for tie, slots in structure.ties.items():
        if len(slots) > 1:
            items.append(
                f"{' = '.join(slot.key for slot in slots)} are tied: add up the sums of their lines, and solve once."
            )
        if slots[0].parameter.prior:
            items.append(f"The log prior of {tie} is added to what its line maximises.")
    stationary = [name for name, family in structure.families.items() if family.initial == "stationary"]
    if stationary:
        items.append(
            f"The long-run start of {', '.join(stationary)} depends on these parameters too, so a numerical step "
            "follows that takes it into account."
        )
    return items


@dataclass(frozen=True)
class _Updates:
    structure: Structure
    family: Family
    seen: frozenset[str]
    in_limit: bool

    @property
    def notation(self) -> Notation:
        return Notation(self.structure)

    @property
    def value(self) -> Formula:
        return self.notation.node(self.family.name)

    def _learnt(self, *keys: str) -> list[Slot]:
        return [
            self.structure.slots[key]
            for key in keys
            if key in self.structure.slots and self.structure.slots[key].learnt
        ]

    def _is_plain(self, slot: Slot) -> bool:
        return slot.wholly_learnt and not slot.parameter.prior

    def _summed(self, formula: Formula | None, at: Sequence[Ref], first: bool = False) -> Formula:
        """Over the rows, in expectation, each weighed by the probability of the states `at`."""
        lag, states = self.family.longest_lag, self.notation.nodes(at)
        rows = f"t>{lag}" if lag else "t"
        if first or self.family.node.per_sequence:
            rows = f"t<={lag}" if lag > 1 else "t=1"
        weight = call("q", *states) if states else ONE
        if formula is not None:
            weight = weight * apply("E", apply("given", formula, listed(states)) if states else formula)
        return apply("sum", literal(rows), weight)

    def _best(self, slots: Sequence[Slot], density: Formula, first: bool = False, how: str = "") -> Line:
        left = listed(
            replace(symbol, args=symbol.args[:1]) for symbol in (self.notation.parameter(slot.key) for slot in slots)
        )
        remarks = (["over the free entries"] if not all(slot.wholly_learnt for slot in slots) else []) + (
            [how] if how else []
        )
        return Line(equal(left, apply("argmax", self._summed(call("log", density), (), first))), "; ".join(remarks))

    def items(self) -> list[Item]:
        family = self.family
        if family.node.kind == "input":
            return []
        if not (family.node.discrete or family.node.distribution):
            return self._gaussian() + self._first_rows()
        usual, first = self._learnt(*family.intercept_keys, *family.weight_keys), self._learnt(*family.initial_keys)
        is_ratio, items = has_ratio_updates(family), list[Item]()
        if is_ratio and not (family.weighted or family.functions):
            items += [self._counts(slot, False) for slot in usual]
        elif usual:
            items.append(
                self._best(
                    usual,
                    self.notation.density(family),
                    how=closed_form(self.structure, family) or "by Newton's method",
                )
            )
        if is_ratio:
            items += [self._counts(slot, True) for slot in first]
        elif first:
            items.append(f"{', '.join(slot.key for slot in first)}: likewise, over the first rows alone.")
        return items

    def _counts(self, slot: Slot, first: bool) -> Line:
        if self.family.node.discrete:
            above = self._summed(None, (*slot.axes, Ref(slot.node)), first)
        else:
            above = self._summed(self.value, slot.axes, first)
        shared = (
            "the free entries share what the fixed ones leave" if slot.constraint.sums_to_one else "in its free entries"
        )
        update = equal(self.notation.parameter(slot.key), above / self._summed(None, slot.axes, first))
        return Line(update, "" if slot.wholly_learnt else shared)

    def _gaussian(self) -> list[Item]:
        family, notation, structure = self.family, self.notation, self.structure
        value = notation.symbol("a", family.name) if family.node.links else self.value
        items: list[Item] = []
        coefficients = self._learnt(family.key("bias"), *family.weight_keys)
        noise = structure.slots[family.key("noise")]
        density = normal(value, notation.mean(family), notation.matrix(noise.key))
        if family.node.links and (coefficients or noise.learnt):
            items.append(f"Here a is the Gaussian that {family.name} applies its function to.")
        if coefficients and self._cannot_move():
            left = listed(notation.parameter(slot.key) for slot in coefficients)
            best = apply("argmax", apply("sum", literal("t"), call("log", notation.symbol("L"))))
            items.append(Line(equal(left, best), "by the likelihood's gradient: EM cannot move them with no noise"))
        elif coefficients:
            axes = coefficients[0].axes
            alike = all(self._is_plain(slot) and slot.axes == axes for slot in coefficients)
            if alike and set(noise.axes) <= set(axes):
                items += self._regression(value, coefficients)
            else:
                items.append(self._best(coefficients, density, how="weighted least squares"))
        if noise.learnt:
            residual = notation.symbol("r", family.name)
            items += [Line(equal(residual, value - notation.mean(family))), self._covariance(noise, residual, density)]
        return items

    def _cannot_move(self) -> bool:
        hidden = {self.family.name, *(ref.name for ref in self.family.parents)} - self.seen
        unmixes = self.structure.nonlinear or not self.in_limit
        return bool(is_noiseless(self.structure, self.family.name) and unmixes and hidden)

    def _regression(self, value: Formula, slots: Sequence[Slot]) -> list[Item]:
        family, notation, axes = self.family, self.notation, slots[0].axes
        parents = dict(zip(family.weight_keys, family.weighted, strict=True))
        keys = [slot.key for slot in slots]
        fixed = [notation.parameter(family.key("bias"))] if family.key("bias") not in keys else []
        target = value - total([*fixed, *notation.terms(family, [parents[key] for key in keys if key in parents])])
        left = block([notation.parameter(key) for key in keys], ",")
        regressors = block([notation.regressor(parents[key]) if key in parents else ONE for key in keys], ";")
        if regressors == ONE:
            return [Line(equal(left, self._summed(target, axes) / self._summed(None, axes)))]
        named = notation.symbol("z", family.name) if len(keys) > 1 else regressors
        constants = sum(key not in parents or self.structure.nodes[parents[key].name].discrete for key in keys)
        inverse = apply("pseudoinverse" if constants > 1 else "inverse", self._summed(named @ named.T, axes))
        update = Line(equal(left, self._summed(target @ named.T, axes) @ inverse))
        return [Line(equal(named, regressors)), update] if len(keys) > 1 else [update]

    def _covariance(self, slot: Slot, residual: Formula, density: Formula, first: bool = False) -> Line:
        if slot.form == "full" and not slot.wholly_learnt:
            return self._best([slot], density, first, "numerically")
        scatter = self._summed(residual @ residual.T, slot.axes, first) / self._summed(None, slot.axes, first)
        if slot.form != "full":
            scatter = call("diag", scatter) if slot.form == "diag" else call("mean", call("diag", scatter))
        return Line(
            equal(self.notation.parameter(slot.key), scatter), "" if slot.wholly_learnt else "in its free entries"
        )

    def _first_rows(self) -> list[Item]:
        notation, (mean, cov) = self.notation, (self.family.key(f"initial_{part}") for part in ("mean", "cov"))
        if mean not in self.structure.slots:
            return []
        value = notation.symbol("a", self.family.name) if self.family.node.links else self.value
        density = normal(value, notation.parameter(mean), notation.matrix(cov))
        items: list[Item] = []
        for slot in self._learnt(mean):
            average = self._summed(value, slot.axes, True) / self._summed(None, slot.axes, True)
            items.append(
                Line(equal(notation.parameter(mean), average))
                if self._is_plain(slot)
                else self._best([slot], density, True)
            )
        return items + [
            self._covariance(slot, value - notation.parameter(mean), density, True) for slot in self._learnt(cov)
        ]
