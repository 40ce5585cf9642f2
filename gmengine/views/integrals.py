"""The E step's equations for random effects, and for the methods that integrate at points."""

from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family
from gmengine.planning.integration import Integration
from gmengine.planning.plan import ContinuousPart, Plan
from gmengine.views.formula import Formula, apply, call, equal, listed, literal, product
from gmengine.views.lesson import Item, Line
from gmengine.views.notation import Notation


def _joint(notation: Notation, families: list[Family], over_rows: bool) -> Formula:
    """The densities of per-sequence nodes once, and those of the others in every row."""
    once = [notation.density(family) for family in families if family.node.per_sequence]
    each = product(notation.density(family) for family in families if not family.node.per_sequence)
    return product([*once, call("exp", apply("sum", literal("t"), call("log", each))) if over_rows else each])


def _without(formula: Formula, notation: Notation, refs: list[Ref]) -> Formula:
    for how, discrete in (("integral", False), ("sum", True)):
        gone = [ref for ref in refs if notation.structure.nodes[ref.name].discrete == discrete]
        formula = apply(how, listed(notation.nodes(gone)), formula) if gone else formula
    return formula


def by_pooling(plan: Plan, part: ContinuousPart, likelihood: Formula) -> list[Item]:
    notation, families = Notation(plan.structure), list(part.families)
    hidden = [Ref(family.name) for family in families if family.name in plan.hidden]
    effects, psi = notation.nodes(part.interface), notation.symbol("psi", at=part.interface)
    joint = _without(_joint(notation, families, True), notation, [ref for ref in hidden if ref not in part.interface])
    return [
        "The rows of a sequence share only its random effects, so their equations are pooled, with no sweep:",
        Line(equal(psi, joint)),
        Line(equal(likelihood, apply("integral", listed(effects), psi)), "the likelihood of the sequence"),
        Line(equal(call("q", *effects), psi / likelihood), "a Gaussian, whose mean is the best linear predictor"),
    ]


def by_quadrature(integration: Integration) -> list[Item]:
    plan, refs = integration.plan, [Ref(name) for name in integration.names]
    notation, temporal = Notation(plan.structure), plan.structure.temporal
    others = [Ref(name) for name in plan.structure.ordered(integration.rest.hidden)]
    psi, likelihood, x = notation.symbol("psi", at=refs), notation.symbol("L"), listed(notation.nodes(refs))
    share = notation.symbol("w", "k") * psi / call("r", x)
    return [
        "r is a Gaussian fitted to psi at its mode. Its k-th Gauss-Hermite point has the weight w:",
        Line(equal(psi, _without(_joint(notation, plan.families, temporal), notation, others))),
        Line(
            equal(likelihood, apply("sum", literal("k"), share)),
            f"the likelihood of the {'sequence' if temporal else 'row'}",
        ),
        Line(equal(call("q", literal("k")), share / likelihood), "every posterior is a mixture with these weights"),
        "At each point, psi comes from exact passes:",
    ]


def by_particles(plan: Plan) -> list[Item]:
    notation, seen = Notation(plan.structure), plan.visibility.seen
    drawn = [family for family in plan.families if family.name in plan.hidden and not family.node.is_function]
    evidence = product(notation.density(family) for family in plan.families if family.name in seen)
    weight, before = notation.symbol("w", "i", "t"), notation.symbol("w", "i", "t-1")
    return [
        "For each particle i, draw what is missing, or integrate it where it is Gaussian under Gaussian children:",
        *(Line(apply("~", notation.node(family.name), notation.density(family))) for family in drawn),
        Line(equal(notation.symbol("L"), apply("sum", literal("i"), before * evidence)), "the likelihood of the row"),
        Line(equal(weight, before * evidence / notation.symbol("L"))),
    ]


def by_sigma_points(plan: Plan) -> list[Item]:
    notation, items = Notation(plan.structure), list[Item]()
    for family in (family for family in plan.nonlinear if family.computes):
        assert family.computes is not None
        result, argument = notation.applied(family.computes), listed(notation.nodes(plan.gaussian_parents(family)))
        slope, offset, leftover = (notation.symbol(letter, family.computes.child) for letter in ("A", "a", "Omega"))
        items += [
            Line(
                equal(slope, call("cov", result, argument) @ apply("inverse", call("cov", argument))), "at sigma points"
            ),
            Line(equal(offset, apply("E", result) - slope @ apply("E", argument))),
            Line(equal(leftover, call("cov", result - slope @ argument))),
            Line(
                equal(
                    notation.node(family.name), offset + slope @ argument + apply("N", listed([literal(0), leftover]))
                )
            ),
        ]
    return [*items, "Lines and posteriors are found in turn, until nothing moves."] if plan.nonlinear else []
