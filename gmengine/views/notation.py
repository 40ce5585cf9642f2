"""A graph's nodes, parameters and densities as formulas. A parameter goes by its key, unless it is a fixed number."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gmengine.graph.functions import FunctionEdge
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Slot, Structure
from gmengine.parameters.forms import as_variances
from gmengine.views.formula import IDENTITY, ONE, ZERO, Formula, apply, call, listed, literal, product, total, variable

_LETTERS = {
    "bias": "b", "noise": "Sigma", "table": "T",
    "initial": "pi", "initial_mean": "mu", "initial_cov": "V",
}  # fmt: skip
LEGEND = (
    "Of the node in the subscript, b is the bias, W a weight, Sigma the noise, T the table and lambda the rate; pi, mu "
    "and V are the initial probabilities (or parameter), mean and covariance."
)


@dataclass(frozen=True)
class Notation:
    structure: Structure

    def node(self, ref: Ref | str) -> Formula:
        ref = Ref(ref) if isinstance(ref, str) else ref
        return variable(ref, self.structure.temporal and not self.structure.nodes[ref.name].per_sequence)

    def nodes(self, refs: Iterable[Ref]) -> tuple[Formula, ...]:
        return tuple(map(self.node, refs))

    def symbol(self, letter: str, of: str | int = "", when: str = "", at: Iterable[Ref] = ()) -> Formula:
        subscript = (literal(of),) if isinstance(of, int) else ((variable(Ref(of)),) if of else ())
        return Formula("symbol", self.nodes(at), letter, of=subscript, when=when)

    def parameter(self, key: str) -> Formula:
        slot = self.structure.slots[key]
        family, number = self.structure.families[slot.node], fixed_number(slot)
        if slot.by_row and not slot.derived:
            return self.node(slot.by_row)
        if number is not None:
            return literal(f"{slot.constraint.natural(np.array(number)) + 0:g}")
        part, distribution = key.removeprefix(family.key("")), family.node.distribution
        if key in family.weight_keys:
            parent = variable(family.weighted[family.weight_keys.index(key)])
            letter = Formula(
                "symbol",
                name="W",
                of=(
                    parent,
                    literal("->"),
                    variable(Ref(key.rpartition("->")[2] if family.link_of(key) else family.node.owner)),
                ),
            )
        elif distribution and part != "initial":
            letter = self.symbol(distribution.symbols.get(part, part), family.node.owner)
        else:
            letter = self.symbol(_LETTERS["table" if key == family.table_key else part], family.node.owner)
        itself = [Ref(slot.node)] if slot.constraint.sums_to_one else []
        return Formula("parameter", (letter, *self.nodes([*slot.axes, *itself])), key)

    def matrix(self, key: str) -> Formula:
        """A weight or a covariance, whatever the form that it is held in."""
        slot, symbol = self.structure.slots[key], self.parameter(key)
        if symbol == ZERO or self.structure.nodes[slot.node].dim == 1:
            return symbol
        if symbol.op == "literal" or slot.form == "spherical":
            return IDENTITY if symbol == ONE else apply("scaled", symbol, IDENTITY)
        return call("diag", symbol) if slot.form == "diag" else symbol

    def regressor(self, ref: Ref) -> Formula:
        return call("onehot", self.node(ref)) if self.structure.nodes[ref.name].discrete else self.node(ref)

    def term(self, key: str, ref: Ref) -> Formula:
        weight = self.parameter(key)
        return product([weight, self.regressor(ref)], "scaled" if weight.op == "literal" else "@")

    def terms(self, family: Family, without: Iterable[Ref] = ()) -> list[Formula]:
        pairs = zip(family.weight_keys, family.weighted, strict=True)
        return [self.term(key, ref) for key, ref in pairs if ref not in without] + self.functions(family, 0)

    def functions(self, family: Family, link: int) -> list[Formula]:
        return [self.applied(edge) for edge in family.functions if edge.link == link]

    def applied(self, edge: FunctionEdge) -> Formula:
        keywords = (variable(Ref(keyword)) for keyword in edge.keywords)
        return call(edge.name if edge.name.isidentifier() else "f", *self.nodes(edge.parents), *keywords)

    def mean(self, family: Family, without: Iterable[Ref] = ()) -> Formula:
        return total([self.parameter(family.key("bias")), *self.terms(family, without)])

    def linked(self, family: Family, link: int = 0) -> Formula:
        """A table or a distribution's parameter, with what the weights add to its link."""
        key, terms = family.intercept_keys[link], [self.term(key, ref) for ref, key in family.weights[link].items()]
        terms += self.functions(family, link)
        intercept, link_name = self.parameter(key), self.structure.slots[key].constraint.unlinked.link_name
        if not terms or link_name == "identity":
            return total([intercept, *terms])
        if link_name == "thresholds":
            return intercept - total(terms)
        if link_name == "log":
            return intercept * call("exp", total(terms))
        return call("sigmoid", total([call("logit", intercept), *terms]))

    def arguments(self, family: Family) -> list[Formula]:
        return [self.linked(family, link) for link in range(len(family.weights))]

    def density(self, family: Family) -> Formula:
        """Of a node given its parents."""
        node = family.node
        if node.discrete:
            return call("normalised", self.linked(family)) if family.is_generalised else self.linked(family)
        if node.distribution:
            return call(node.distribution.name, apply(";", self.node(node.name), listed(self.arguments(family))))
        if node.links or node.is_function:
            return call("p", apply("given", self.node(node.name), listed(self.nodes(family.reads))))
        return normal(self.node(node.name), self.mean(family), self.matrix(family.key("noise")))


def normal(value: Formula, mean: Formula, cov: Formula) -> Formula:
    return apply("N", apply(";", value, listed([mean, cov])))


def fixed_number(slot: Slot) -> float | None:
    """The one fixed number that fills a vector, or whose multiple of the identity is a matrix."""
    if slot.learnt or slot.derived or slot.by_row or slot.start is None or slot.constraint.sums_to_one:
        return None
    number, tail = float(slot.start.flat[0]), slot.tail
    if len(tail) < 2 or number == 0 or not (slot.constraint.is_real or slot.form):
        return number if (slot.start == number).all() else None
    diagonal = tail[0] == tail[1] and (as_variances(slot.start, "full", 0) == number).all()
    return number if diagonal and np.count_nonzero(slot.start) == slot.start.size // tail[0] else None


def is_noiseless(structure: Structure, name: str) -> bool:
    slot = structure.slots.get(structure.families[name].key("noise"))
    return slot is not None and fixed_number(slot) == 0
