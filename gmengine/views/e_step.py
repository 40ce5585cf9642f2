"""The E step's recursions, read off the plan. `q` is the posterior."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count

from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family
from gmengine.planning.junction import Clique
from gmengine.planning.methods import MethodChoice
from gmengine.planning.plan import ContinuousPart, Part, Plan
from gmengine.views.formula import ONE, Formula, apply, call, equal, listed, literal, product, total
from gmengine.views.integrals import by_particles, by_pooling, by_quadrature, by_sigma_points
from gmengine.views.lesson import Item, Line
from gmengine.views.notation import Notation, is_noiseless, normal

DrawnPotential = tuple[tuple[Ref, ...], Formula]  # with its hidden variables


def e_step(choice: MethodChoice, in_limit: bool) -> list[Item]:
    plan = choice.plan
    if plan.structure.nonlinear:
        return _unmixing(plan, in_limit)
    if in_limit and not plan.structure.temporal:
        return _least_error(plan)
    if choice.works_at_points:
        return (
            by_quadrature(choice.integration) + _Passes(choice.integration.rest).items()
            if choice.integration
            else by_particles(plan)
        )
    items = _Passes(plan).items() if choice.by_exact_engine else _group_updates(choice)
    if choice.provenance.stand_in:
        items[:0] = ["Nodes that the graph does not declare stand in for its nonlinear parts.", *by_sigma_points(plan)]
    if items and plan.visibility.seen & plan.visibility.gappy:
        items.append("A missing entry that no other node reads drops out of its node's density.")
    return items


def shown_cliques(part: Part) -> list[Clique]:
    """Without a root that only repeats the variables of the clique below it."""
    cliques = list(part.tree.cliques) if part.tree else []
    repeats = any(set(cliques[-1].variables) <= set(clique.variables) for clique in cliques[:-1])
    return cliques[:-1] if repeats else cliques


@dataclass
class _Passes:
    """Collect and distribute, part by part. Each Gaussian part leaves a likelihood `L` for the discrete ones."""

    plan: Plan
    likelihoods: list[DrawnPotential] = field(default_factory=list)
    numbers: "count[int]" = field(default_factory=lambda: count(1))

    @property
    def notation(self) -> Notation:
        return Notation(self.plan.structure)

    def items(self) -> list[Item]:
        items: list[Item] = []
        for part in self.plan.continuous:
            items += self._continuous(part)
        for tree_part in (candidate for candidate in self.plan.discrete if candidate.tree):
            potentials = [potential for potential in self.likelihoods if potential[0] in tree_part.scopes]
            labelled = [
                family.name
                for family in tree_part.families
                if family.name in self.plan.hidden & self.plan.visibility.seen
            ]
            potentials += [((Ref(name),), call("agrees", self.notation.node(name))) for name in labelled]
            items += self._tree(tree_part, self._densities(tree_part, discrete=True) + potentials, "sum", ())
            lasting = [family.name for family in tree_part.families if family.node.per_sequence]
            if lasting:
                items.append(f"The table of {', '.join(lasting)} enters once, in the first row of a sequence.")
        return items

    def _densities(self, part: Part, discrete: bool) -> list[DrawnPotential]:
        nodes = self.plan.structure.nodes
        return [
            (
                tuple(ref for ref in self.plan.scope(family.name) if nodes[ref.name].discrete == discrete),
                self.notation.density(family),
            )
            for family in part.families
            if not family.node.per_sequence
        ]

    def _continuous(self, part: ContinuousPart) -> list[Item]:
        likelihood = self.notation.symbol("L", part.families[-1].name, at=part.boundary)
        if part.boundary:
            self.likelihoods.append((part.boundary, likelihood))
        if part.tree is None:
            density = product(self.notation.density(family) for family in part.families)
            return ["The likelihood of each row:", Line(equal(likelihood, density))]
        if (
            part.interface
            and all(self.plan.structure.nodes[ref.name].per_sequence for ref in part.interface)
            and not part.switching
        ):
            return by_pooling(self.plan, part, likelihood)
        state = self._only_state(part)
        if state:
            return _Moments(self.notation, part, state).items(likelihood)
        items = self._tree(part, self._densities(part, discrete=False), "integral", part.boundary, likelihood)
        if carried := [family.name for family in part.families if family.node.per_sequence]:
            items.append(f"The density of {', '.join(carried)} enters in the first row. Later rows keep its value.")
        items.append("Each of these is Gaussian, so an integral is one step of Gaussian elimination.")
        if part.switching:
            items.append(
                "merge replaces a mixture by the Gaussian with its mean and covariance. The way back takes one "
                "smoothing step for each pair of states in neighbouring rows, and merges likewise."
            )
        return items

    def _only_state(self, part: ContinuousPart) -> Family | None:
        """The hidden node, where there is one, it remembers at most a row, and the other nodes just measure it."""
        hidden = [family for family in part.families if family.name in self.plan.hidden]
        if len(hidden) != 1 or part.switching or hidden[0].name in self.plan.visibility.seen:
            return None
        state = hidden[0]
        others = [family for family in part.families if family is not state]
        lags = {ref.lag for ref in state.reads if ref.name == state.name}
        measured = all(ref.lag == 0 for family in others for ref in family.reads if ref.name == state.name)
        plain = (
            not state.node.per_sequence
            and state.initial in ("none", "values")
            and state.longest_lag == max(lags, default=0) <= 1
        )
        return state if plain and measured and len(others) == 1 and not others[0].longest_lag else None

    def _tree(
        self,
        part: Part,
        potentials: list[DrawnPotential],
        remove: str,
        given: Sequence[Ref],
        normaliser: Formula | None = None,
    ) -> list[Item]:
        assert part.tree is not None
        notation, order, cliques = self.notation, self.plan.structure.sorted_refs, part.tree.cliques

        def without(refs: Iterable[Ref], formula: Formula) -> Formula:
            gone = order(refs)
            return apply(remove, listed(notation.nodes(gone)), formula) if gone else formula

        def symbol(letter: str, refs: Iterable[Ref], number: int | str = "", when: str = "") -> Formula:
            return notation.symbol(letter, number, when, (*order(refs), *given))

        chains = [candidate for candidate in (*self.plan.continuous, *self.plan.discrete) if candidate.interface]
        chain = part.interface[0].name if part.interface and len(chains) > 1 else ""  # tells their messages apart
        merges = isinstance(part, ContinuousPart) and part.switching
        lasting = [ref for ref in given if self.plan.structure.nodes[ref.name].per_sequence]
        before = [ref for ref in given if ref.lag or ref in lasting] if merges else given
        message_in = [(part.incoming, notation.symbol("alpha", chain, "t-1", (*order(part.incoming), *before)))]
        factors: list[list[Formula]] = [[] for _ in cliques]
        for scope, formula in message_in * bool(part.interface) + potentials:
            factors[part.tree.home(scope)].append(formula)
        if (
            len(cliques) > 1
            and not cliques[-1].frontal[len(part.interface) :]
            and len(shown_cliques(part)) < len(cliques)
        ):
            last = len(cliques) - 2  # the root adds nothing to the clique below it
            if cliques[last].parent == last + 1 and set(cliques[-1].variables) <= set(cliques[last].variables):
                factors[last] += factors[-1]
                cliques = cliques[:-1]
        root, numbers = len(cliques) - 1, [next(self.numbers) for _ in cliques]
        psi = [symbol("psi", clique.variables, number) for clique, number in zip(cliques, numbers, strict=True)]
        belief = [symbol("q", clique.variables, number) for clique, number in zip(cliques, numbers, strict=True)]
        collect: list[Item] = []
        distribute: list[Item] = []
        for place, clique in enumerate(cliques):
            collect.append(Line(equal(psi[place], product(factors[place]))))
            if place < root:
                parent, message = min(clique.parent or root, root), symbol("mu", clique.separator, numbers[place])
                collect.append(Line(equal(message, without(clique.frontal, psi[place]))))
                factors[parent].append(message)
                above = without(set(cliques[parent].variables) - set(clique.separator), belief[parent])
                distribute.append(Line(equal(belief[place], (psi[place] / message) * above)))
        whole, scale = cliques[root].variables, normaliser or notation.symbol("c", numbers[root])
        collect.append(Line(equal(scale, without(whole, psi[root])), "the likelihood of the row"))
        if not part.interface:
            top = Line(equal(belief[root], psi[root] / scale))
            return ["Collect, in each row:", *collect, "Distribute:", top, *distribute[::-1]]
        alpha, gamma = (symbol(letter, part.interface, chain, "t") for letter in ("alpha", "gamma"))
        filtered = without(set(whole) - set(part.interface), psi[root]) / scale
        opening = (
            "Collect, from the first row on. There the initial distributions replace alpha and the lagged densities:"
        )
        if merges:
            after = [ref for ref in given if ref.earlier() in given or ref in lasting]
            rest, states = notation.nodes(ref for ref in given if ref not in after), listed(notation.nodes(after))
            mixture = apply("sum", listed(rest), call("q", apply("given", listed(rest), states)) * filtered)
            merged = notation.symbol("alpha", chain, "t", (*order(part.interface), *after))
            return [opening, *collect, Line(equal(merged, call("merge", mixture)), "q is given the rows up to t")]
        collect.append(Line(equal(alpha, filtered), "filtered"))
        home = min(part.tree.home(part.incoming), root)
        earlier = without(set(cliques[home].variables) - set(part.incoming), belief[home])
        return [
            opening,
            *collect,
            "Distribute, from the last row back. There gamma is alpha:",
            Line(equal(belief[root], psi[root] * gamma / (scale * alpha))),
            *distribute[::-1],
            Line(equal(symbol("gamma", part.incoming, chain, "t-1"), earlier), "smoothed"),
        ]


@dataclass(frozen=True)
class _Moments:
    """The same passes for one Gaussian node and its measurement, in means `m` and covariances `P`."""

    notation: Notation
    part: ContinuousPart
    state: Family

    def _at(self, letter: str, when: str = "") -> Formula:
        return self.notation.symbol(letter, self.state.name, when, self.part.boundary)

    def _weight(self, family: Family, ref: Ref) -> Formula:
        return self.notation.matrix(family.weight_keys[family.weighted.index(ref)])

    def items(self, likelihood: Formula) -> list[Item]:
        notation, state, at = self.notation, self.state, self._at
        noise, past = notation.matrix(state.key("noise")), Ref(state.name, 1)
        if not self.part.interface:
            update = self._update(notation.mean(state), noise, "", likelihood)
            return [f"Condition {state.name} on each row. Its posterior has mean m and covariance P:", *update]
        step, back = self._weight(state, past), at("J", "t-1")
        mean, cov = at("m", "t|t-1"), at("P", "t|t-1")
        return [
            f"Filter, from the first row on. m and P are the mean and covariance of {state.name}, and t|u means in "
            "row t, given the rows up to u. In the first row, the initial values are the prediction:",
            Line(equal(mean, step @ at("m", "t-1|t-1") + notation.mean(state, [past])), "predict"),
            Line(equal(cov, step @ at("P", "t-1|t-1") @ step.T + noise)),
            *self._update(mean, cov, "t|t", likelihood),
            "Smooth, from the last row T back:",
            Line(equal(back, at("P", "t-1|t-1") @ step.T @ apply("inverse", cov))),
            Line(equal(at("m", "t-1|T"), at("m", "t-1|t-1") + back @ (at("m", "t|T") - mean))),
            Line(equal(at("P", "t-1|T"), at("P", "t-1|t-1") + back @ (at("P", "t|T") - cov) @ back.T)),
            Line(equal(call("cov", *notation.nodes([Ref(state.name), past])), at("P", "t|T") @ back.T)),
            "The engine computes the same quantities from square roots, which cannot lose positivity.",
        ]

    def _update(self, mean: Formula, cov: Formula, when: str, likelihood: Formula) -> list[Item]:
        notation, itself = self.notation, Ref(self.state.name)
        child = next(family for family in self.part.families if family is not self.state)
        weight, seen = self._weight(child, itself), notation.node(child.name)
        error, spread, gain = (notation.symbol(letter, child.name, at=self.part.boundary) for letter in "eSK")
        return [
            Line(equal(error, seen - (notation.mean(child, [itself]) + weight @ mean)), "the surprise"),
            Line(equal(spread, weight @ cov @ weight.T + notation.matrix(child.key("noise")))),
            Line(equal(gain, cov @ weight.T @ apply("inverse", spread)), "the gain"),
            Line(equal(self._at("m", when), mean + gain @ error)),
            Line(equal(self._at("P", when), cov - gain @ spread @ gain.T)),
            Line(equal(likelihood, normal(error, literal(0), spread)), "the likelihood of the row"),
        ]


def _group_updates(choice: MethodChoice) -> list[Item]:
    plan, notation = choice.plan, Notation(choice.plan.structure)
    touching: dict[str, list[Family]] = {}
    for family in plan.families:
        for name in dict.fromkeys(ref.name for ref in plan.scope(family.name)):
            touching.setdefault(name, []).append(family)
    items: list[Item] = [_GROUP_RULES[choice.method]]
    for group in choice.groups:
        members = listed(notation.node(name) for name in group)
        families = list(dict.fromkeys(family for name in group for family in touching.get(name, ())))
        factors = [_group_factor(choice, notation, family, group) for family in families]
        belief = call("normalised", product(factors))
        items.append(
            Line(apply("~", members, belief) if choice.method == "gibbs" else equal(call("q", members), belief))
        )
    if plan.no_closed_form:
        items.append("Where that is not a Gaussian for a Gaussian node, q is the Gaussian that gives the best bound.")
    rows = "Each product also runs over the rows, and a group's own passes along time are exact."
    return items + ([rows] if plan.structure.temporal and choice.method != "mean_field" else [])


_GROUP_RULES = {
    "structured": "Repeat until the bound settles. E averages over the q of the other groups:",
    "mean_field": "Repeat until the bound settles. E averages over the q of all other nodes and rows:",
    "gibbs": "Draw again and again, with the other groups at their latest draws; then average:",
    "loopy": "Repeat until q settles. E averages over each other group's q, less this factor's message to it:",
}


def _group_factor(choice: MethodChoice, notation: Notation, family: Family, group: tuple[str, ...]) -> Formula:
    density = notation.density(family)
    if choice.method == "gibbs" or (
        {ref.name for ref in choice.plan.scope(family.name)} <= set(group) and choice.method != "mean_field"
    ):
        return density
    return apply("E", density) if choice.method == "loopy" else call("exp", apply("E", call("log", density)))


def _least_error(plan: Plan) -> list[Item]:
    notation, structure = Notation(plan.structure), plan.structure
    exact = [
        child for child in plan.families if child.name in plan.visibility.seen and is_noiseless(structure, child.name)
    ]
    error = total(apply("squared", notation.node(family.name) - notation.mean(family)) for family in exact)
    hidden = structure.sorted_refs(ref for family in exact for ref in plan.scope(family.name))
    if not hidden:
        return []
    return [
        "As the noise vanishes, each row's posterior shrinks onto its best reconstruction; priors only break ties:",
        Line(equal(listed(notation.nodes(hidden)), apply("argmin", error))),
    ]


def _unmixing(plan: Plan, in_limit: bool) -> list[Item]:
    notation = Notation(plan.structure)
    family = next(child for child in plan.families if child.name in plan.visibility.seen)
    weights = block([notation.matrix(key) for key in family.weight_keys], ",")
    sources = block(notation.nodes(family.weighted), ";")
    centred = notation.node(family.name) - notation.parameter(family.key("bias"))
    solved = Line(equal(sources, apply("pseudoinverse" if in_limit else "inverse", weights) @ centred))
    density = Line(
        equal(notation.symbol("L", family.name), call("p", sources) / call("abs", call("det", weights))),
        "p is the sources' density",
    )
    return ["With no noise, each row gives its sources exactly:", solved, *([density] if not in_limit else [])]


def block(parts: Sequence[Formula], between: str) -> Formula:
    """Matrices side by side (",") or vectors end to end (";")."""
    return apply("block", apply(between, *parts)) if len(parts) > 1 else parts[0] if parts else ONE
