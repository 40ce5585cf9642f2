"""`explain`: the algorithm that a graph's structure gives, as a lesson."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import Error, TooLargeError, suggestion
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref, is_whole
from gmengine.graph.structure import Slot, Structure
from gmengine.planning.cost import FLOAT, Cost, estimate, in_bytes, in_figures
from gmengine.planning.group_cost import estimate_grouped
from gmengine.planning.integration import FIRST_POINTS
from gmengine.planning.limits import lacks_density
from gmengine.planning.methods import MethodChoice
from gmengine.planning.plan import ContinuousPart, Plan
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request
from gmengine.views.derivation import problem_for
from gmengine.views.e_step import e_step, shown_cliques
from gmengine.views.equations import equation
from gmengine.views.lesson import Item, Lesson
from gmengine.views.m_step import closed_form, m_step
from gmengine.views.names import algorithm_name, model_name
from gmengine.views.trace import trace_of

FORMATS = ("text", "markdown", "latex", "html")
_MOST_TRACED = 1e7  # operations for each row
_UPDATES = {
    "structured": "Update each group in turn, exactly, with the other groups replaced by their expectations:",
    "mean_field": "Update each of these nodes in each row in turn, with all else replaced by its expectation:",
    "gibbs": "Draw each group in turn, exactly, given the draws of the others:",
    "loopy": "Pass messages between these groups, each exact within itself, until the beliefs stop changing:",
}


@dataclass(frozen=True)
class Explanation:
    """What `gm.explain` returns. It prints as text, and shows itself in a notebook.

    Attributes
    ----------
    text, markdown, latex, html : str
        The lesson in each form. `latex` is a fragment for a document that loads amsmath, and names outside ASCII need a
        font that has them. A long formula is not broken across lines.
    model : str or None
        The graph's textbook name, such as "factor analysis".
    algorithm : str
        The name of what was derived, such as "forward-backward".
    exact, method, reason, groups
        As for a `Posterior`. `method` is None where none applies.
    cliques : list of tuples
        The hidden variables of each, in the order of collect. It is empty for a method that updates groups in turn.
    interface : tuple
        The hidden variables that one row hands to the next.

    Examples
    --------
    >>> lesson = gm.explain(gm.templates.hmm(1, 2))
    >>> lesson.model, lesson.interface
    ('hidden Markov model', ('s',))
    """

    exact: bool
    algorithm: str  # its textbook name, where it has one
    cliques: list[tuple[str, ...]]  # the hidden variables of each, in the order of collect
    interface: tuple[str, ...]  # what each row hands to the next
    lesson: Lesson
    method: str | None  # None where no method applies
    reason: str  # why that method
    groups: tuple[tuple[str, ...], ...]  # the nodes that an approximation keeps together
    model: str | None  # the textbook name of the graph itself, where it has one

    @property
    def text(self) -> str:
        return self.lesson.text()

    @property
    def markdown(self) -> str:
        return self.lesson.markdown()

    @property
    def latex(self) -> str:
        """A fragment that needs only amsmath."""
        return self.lesson.latex()

    @property
    def html(self) -> str:
        return self.lesson.html()

    def written(self, form: str) -> str:
        """The lesson in a form that is chosen by name.

        Parameters
        ----------
        form : "text", "markdown", "latex" or "html"
            Which.

        Returns
        -------
        str
            That attribute.

        Raises
        ------
        gm.Error
            If there is no such form.

        Examples
        --------
        >>> "### E step" in gm.explain(gm.templates.hmm(1, 2)).written("markdown")
        True
        """
        if form not in FORMATS:
            raise Error(f"There is no format {form!r}. {suggestion(form, FORMATS)}")
        return str(getattr(self, form))

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__

    def _repr_markdown_(self) -> str:
        return self.markdown


def explain(
    graph: Graph,
    data: Any = None,
    *,
    method: str = "auto",
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
    trace: int = 3,
) -> Explanation:
    """The algorithm that a graph's structure gives, as a lesson: its equations, plan, E step, M step and cost.

    Parameters
    ----------
    graph : Graph
        The model. Its parameters need no values.
    data : array, frame, dict or list, optional
        Without it, the observed nodes are taken to have no gaps.
    method, sequence, memory_limit, groups
        As for `gm.infer`.
    trace : int
        With data and values, it ends with the filtered and smoothed beliefs of up to three hidden nodes, on this many
        first rows alone.

    Returns
    -------
    Explanation
        It prints.

    Raises
    ------
    gm.Error
        If the graph, the data or the method are not valid.

    Notes
    -----
    One Gaussian state with one measurement gets its recursions in means and covariances. Any other graph gets its
    cliques' messages, or its approximation's updates. The M steps are those of plain EM, as `accelerate=False` runs it.
    In text a parameter goes by its key, `@` is a matrix product and `'` a transpose.

    Examples
    --------
    >>> lesson = gm.explain(gm.templates.lds(3, 2))
    >>> lesson.algorithm, lesson.cliques
    ('Kalman filter and RTS smoother', [('x', 'x[t-1]')])
    """
    structure, request = structure_of(graph), Request(method, 0, memory_limit, groups)
    if not is_whole(trace) or trace < 0:
        raise Error(f"trace must be a number of rows from 0, not {trace!r}.")
    return explanation_of(graph, None if data is None else read_evidence(structure, data, sequence), request, trace)


def explanation_of(
    graph: Graph, evidence: Evidence | None, request: Request, trace: int, learning: bool = False
) -> Explanation:
    """With `learning`, of the method that a fit would use."""
    declared = structure_of(graph)
    problem, model = problem_for(declared, evidence, request, learning), model_name(declared)
    sections: dict[str, list[Item]] = {"Model": [equation(declared, family) for family in declared.families.values()]}
    laws = {node.distribution.name: node.distribution.equation for node in declared.nodes.values() if node.distribution}
    sections["Model"] += [f"{name}: {written}" for name, written in laws.items() if written]
    known_as = [f"Known as: {model}"] if model else []
    try:
        choice = problem.choice()
    except TooLargeError as error:
        lesson = Lesson(("Algorithm: none", f"Exact: no. {error}", *known_as), sections)
        return Explanation(False, "none", [], (), lesson, None, str(error), (), model)
    plan, provenance, structure = choice.plan, choice.provenance, problem.structure
    in_limit, cost = lacks_density(plan, evidence), _estimate(choice, request)
    algorithm = algorithm_name(choice, in_limit)
    steps = _steps(plan) if choice.by_exact_engine else _point_steps(choice) or _group_steps(choice)
    if structure.nonlinear:
        steps = ["Invert the weights to get the sources; add the log determinant to their log densities."]
    if in_limit:
        steps.append("With no noise the data have no density. Take the limit: the least squared error, or cost.")
    sections["Plan"], sections["E step"] = [*steps], e_step(choice, in_limit)
    sections["Learning"] = [*_learning(structure, in_limit)]
    sections["M step"] = m_step(declared, plan.visibility.seen, in_limit)
    sections["Cost"] = [_cost(choice, cost, evidence is not None)]
    if evidence is not None and trace and cost.operations <= _MOST_TRACED:
        sections["Trace"] = trace_of(graph, evidence, request, trace, choice.by_exact_engine)
    exactness = (
        "Exact: yes. Each sum and integral has a closed form, and the plan fits the memory limit."
        if provenance.exact
        else f"Exact: no; the method is {provenance.label!r}. {provenance.reason}"
    )
    parts = [part for part in (*plan.continuous, *plan.discrete) if part.tree and choice.by_exact_engine]
    return Explanation(
        provenance.exact,
        algorithm,
        [_texts(structure.sorted_refs(clique.variables)) for part in parts for clique in shown_cliques(part)],
        _texts(ref for part in parts for ref in part.interface),
        Lesson((f"Algorithm: {algorithm}", exactness, *known_as), sections),
        provenance.label,
        provenance.reason,
        provenance.groups,
        model,
    )


def _texts(refs: Iterable[Ref]) -> tuple[str, ...]:
    return tuple(map(str, refs))


def _braces(refs: Iterable[Ref]) -> str:
    return "{" + ", ".join(_texts(refs)) + "}"


def _point_steps(choice: MethodChoice) -> list[str]:
    if integration := choice.integration:
        unit = "sequence" if choice.plan.structure.temporal else "row"
        opening = f"In each {unit}, centre points on the posterior of {', '.join(integration.names)}. Given each point:"
        return [opening, *(f"  {step}" for step in _steps(integration.rest)), "Add points until the sum settles."]
    steps = [
        "Take each particle through the nodes of a row. A Gaussian stays a belief until a child needs its value.",
        "Weigh the particles by the row's data, and resample them once half their number is lost.",
        "For smoothing and draws, go back from the last row, choosing among the particles of each.",
    ]
    return steps if choice.works_at_points else []


def _group_steps(choice: MethodChoice) -> list[str]:
    steps = [_UPDATES[choice.method], *(f"  {{{', '.join(group)}}}" for group in choice.groups)]
    stand_in = (
        "Each node that is not Gaussian acts on its hidden Gaussian parents through a Gaussian, refitted each time."
    )
    return steps + ([stand_in] if choice.plan.no_closed_form else [])


def _steps(plan: Plan) -> list[str]:
    steps = []
    dropped = [name for name in plan.structure.nodes if name not in plan.nodes]
    if dropped:
        steps.append(f"Dropped, since no evidence depends on them: {', '.join(dropped)}.")
    for part in (*plan.continuous, *plan.discrete):
        names = ", ".join(family.name for family in part.families)
        boundary = part.boundary if isinstance(part, ContinuousPart) else ()
        each = f" under each of the {in_figures(plan.structure.configurations(boundary))} states of {_braces(boundary)}"
        if part.tree is None:
            steps.append(f"Evaluate the likelihood of {names} in all rows at once{each * bool(boundary)}.")
            continue
        verb = "Integrate" if isinstance(part, ContinuousPart) else "Sum"
        steps.append(f"Collect through the potentials of {names}{each * bool(boundary)}:")
        for clique in shown_cliques(part):
            removed = [ref for ref in clique.frontal if ref not in part.interface]
            action = f"{verb.lower()} out {', '.join(_texts(removed))}" if removed else "nothing to remove"
            steps.append(f"  clique {_braces(plan.structure.sorted_refs(clique.variables))}: {action}")
        if part.interface:
            steps.append(f"  the interface {_braces(part.interface)} goes to the next row, which reuses these cliques")
        if isinstance(part, ContinuousPart) and part.switching:
            steps.append("  reduce the mixture there to one Gaussian for each state of the discrete interface")
    if any(part.tree for part in (*plan.continuous, *plan.discrete)):
        back = (
            ", from the last row to the first,"
            if any(part.interface for part in (*plan.continuous, *plan.discrete))
            else ""
        )
        steps.append(f"Distribute in the reverse order{back} for the posteriors.")
    return steps


def _learning(structure: Structure, in_limit: bool) -> list[str]:
    keys: dict[str, list[str]] = {}
    for slots in structure.ties.values():
        keys.setdefault(_update(structure, slots[0], in_limit), []).append(" = ".join(slot.key for slot in slots))
    for name in structure.learnt_variables:
        in_function = any(slot.key in structure.function_keys for slot in structure.uses(name))
        how = (
            "on the likelihood, by differences"
            if in_function
            else "with the exact gradient pulled back through the formulas"
        )
        keys.setdefault(f"quasi-Newton, {how}", []).append(name)
    return [f"{', '.join(names)}: {update}" for update, names in keys.items()]


def _update(structure: Structure, slot: Slot, in_limit: bool) -> str:
    family = structure.families[slot.node]
    if family.is_table:
        return "normalised expected counts"
    law = family.node.distribution
    if law and law.m_step and slot.key not in family.weight_keys and (law.log_linear or closed_form(structure, family)):
        return law.m_step
    if family.is_generalised:
        return "Newton's method on the expected log probability"
    if slot.form:
        return "the expected scatter of the residuals"
    noise = structure.slots[family.key("noise")].start
    if noise is not None and not noise.any() and (structure.nonlinear or not in_limit):
        return "ascent on the likelihood itself, since EM cannot move weights into a node with no noise"
    return "least squares on the expected moments"


def _estimate(choice: MethodChoice, request: Request) -> Cost:
    if choice.by_exact_engine:
        return estimate(choice.plan)
    if choice.works_at_points:
        integration, plan = choice.integration, choice.plan
        copies = FIRST_POINTS[integration.entries] ** integration.entries if integration else request.tuning.particles
        if integration:
            each = estimate(integration.rest)
            return Cost(each.memory * copies, each.operations * copies, each.largest)
        entries = sum(family.node.dim * (1 + sum(plan.structure.sizes(family.weighted))) for family in plan.families)
        return Cost(FLOAT * copies * plan.visibility.rows * (2 + len(plan.hidden)), copies * entries, "the particles")
    return estimate_grouped(choice.plan, choice.groups, choice.method, request.tuning.chains)


def _cost(choice: MethodChoice, cost: Cost, has_data: bool) -> str:
    rows = choice.plan.visibility.rows
    memory = (
        f", and {in_bytes(cost.memory)} of working memory for {rows:,} row{'s' if rows > 1 else ''}" if has_data else ""
    )
    each = "row" if choice.by_exact_engine or choice.works_at_points else "row in each sweep"
    return f"About {in_figures(cost.operations)} operations for each {each}{memory}."
