"""Textbook names for what the planner derived. They are attached afterwards, and nothing that computes reads them."""

import numpy as np

from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure
from gmengine.planning.methods import MethodChoice
from gmengine.planning.plan import ContinuousPart, DiscretePart, Plan
from gmengine.views.notation import is_noiseless

_APPROXIMATIONS = {
    "structured": "structured variational inference",
    "mean_field": "mean-field variational inference",
    "gibbs": "blocked Gibbs sampling",
    "loopy": "loopy belief propagation",
    "quadrature": "adaptive Gauss-Hermite quadrature",
    "particles": "particle filter, with backward simulation",
}
# By the hidden nodes, in alphabetical order; then by the noise of the one observed node, where that matters.
_MODELS = {
    ("gaussian",): {"diag": "factor analysis", "spherical": "sensible (probabilistic) PCA", "zero": "PCA"},
    ("discrete",): {"any": "mixture of Gaussians", "zero": "vector quantisation"},
    ("nonlinear",): {"any": "noisy ICA", "zero": "ICA"},
    ("gaussian chain",): {"any": "linear dynamical system"},
    ("discrete chain",): {"any": "hidden Markov model"},
    ("discrete", "gaussian"): {"diag": "mixture of factor analysers", "spherical": "mixture of probabilistic PCA"},
    ("discrete chain", "gaussian chain"): {"any": "switching linear dynamical system"},
}


def model_name(structure: Structure) -> str | None:
    """For one observed Gaussian node, under hidden nodes that read no past but their own last row."""
    families = [family for family in structure.families.values() if family.node.kind != "input"]
    outputs, hidden = ([other for other in families if other.node.observed == seen] for seen in (True, False))
    if (
        len(hidden) == 1
        and hidden[0].node.kind == "gaussian"
        and (known := _effect_name(structure, hidden[0], outputs))
    ):
        return known
    if structure.functions or any(family.node.angles for family in outputs):
        return None
    if len(hidden) == 1 and any(family.node.distribution for family in outputs):
        return _latent_class_name(hidden[0], outputs)
    if len(outputs) != 1 or outputs[0].node.kind != "gaussian" or outputs[0].longest_lag:
        return None
    output, given = outputs[0], len(families) < len(structure.nodes)
    switched = {ref.name for family in families for ref in family.switches}
    for family in hidden:
        reads = [ref for ref in family.reads if structure.nodes[ref.name].kind != "input"]
        plain = all(ref == (family.name, 1) or (ref in family.switches and not ref.lag) for ref in reads)
        acts = family.name in switched or any(ref.name == family.name for ref in output.reads)
        if family.node.per_sequence or not (plain and acts) or (family.longest_lag and (family.name, 1) not in reads):
            return None
    kinds = tuple(sorted(family.node.kind + (" chain" if family.longest_lag else "") for family in hidden))
    if len(kinds) > 1 and set(kinds) == {"discrete chain"} and not switched:
        name: str | None = "factorial hidden Markov model"
    elif len(kinds) == 2 and not switched:
        return None
    else:
        noise = "zero" if is_noiseless(structure, output.name) else structure.slots[output.key("noise")].form
        names = _MODELS.get(kinds, {})
        name = names.get(noise or "", names.get("any"))
    return name and name + (", with inputs" if given else "")


def _effect_name(structure: Structure, hidden: Family, outputs: list[Family]) -> str | None:
    """One hidden Gaussian that every output reads, where that is not a linear Gaussian model of one row or chain."""
    state, laws = Ref(hidden.name), [family.node.distribution for family in outputs]
    if not outputs or any(state not in family.reads or family.longest_lag for family in outputs):
        return None
    if structure.functions:
        return "nonlinear state-space model" if hidden.longest_lag else None
    if hidden.node.per_sequence:
        is_linear = all(family.node.kind == "gaussian" for family in outputs)
        return "linear mixed model" if is_linear else "generalised linear mixed model"
    if hidden.longest_lag:
        on_spread = all(
            law and law.domain.least == -np.inf and state not in f.weights[0]
            for law, f in zip(laws, outputs, strict=True)
        )
        return "stochastic volatility" if on_spread else None
    return (
        "item response model"
        if all(law and np.isfinite(law.domain.most) and law.domain.is_discrete for law in laws)
        else None
    )


def _latent_class_name(hidden: Family, outputs: list[Family]) -> str | None:
    """One discrete node or chain, which is all that its outputs read."""
    state = Ref(hidden.name)
    if not hidden.is_table or hidden.node.per_sequence or any(family.reads != (state,) for family in outputs):
        return None
    names: dict[tuple[Ref, ...], str] = {
        (): "latent class model" if len(outputs) > 1 else "finite mixture",
        (state.earlier(),): "hidden Markov model",
    }
    return names.get(hidden.reads)


def algorithm_name(choice: MethodChoice, in_limit: bool) -> str:
    plan, stand_in = choice.plan, choice.provenance.stand_in
    if plan.structure.nonlinear:
        return f"unmixing by change of variables (classic ICA){' in the principal subspace' if in_limit else ''}"
    if in_limit and not plan.structure.temporal and choice.method == "exact":
        kinds = {plan.structure.nodes[name].discrete for name in plan.hidden}
        names = {True: "nearest neighbour (vector quantisation)", False: "least-squares projection (PCA)"}
        return ", with ".join(names[kind] for kind in sorted(kinds)) or "least squares"
    prefix = {"sigma_points": "iterated sigma-point ", "mixture": "mixture-of-Gaussians sources: "}.get(
        stand_in or "", ""
    )
    return prefix + _engine_name(choice) + (", in the limit of zero noise" if in_limit else "")


def _engine_name(choice: MethodChoice) -> str:
    plan = choice.plan
    if choice.method in _APPROXIMATIONS and not (
        choice.by_exact_engine and choice.method in ("quadrature", "particles")
    ):
        return _APPROXIMATIONS[choice.method]
    if plan.growing_mixture:
        return "GPB2 filter and Kim's smoother"
    names = [_gaussian_name(plan, part) for part in plan.continuous if part.tree]
    names += [_discrete_name(plan, part) for part in plan.discrete if part.tree]
    return ", with ".join(dict.fromkeys(names)) or "direct evaluation (nothing is hidden)"


def _gaussian_name(plan: Plan, part: ContinuousPart) -> str:
    assert part.tree is not None
    each = " for each discrete state" if part.boundary else ""
    if (
        part.interface
        and all(plan.structure.nodes[ref.name].per_sequence for ref in part.interface)
        and not part.switching
    ):
        return f"Henderson's mixed-model equations, for each sequence{each and ' and discrete state'}"
    if part.interface:
        diffuse = any(family.initial == "diffuse" for family in part.families)
        return f"{'exact diffuse ' if diffuse else ''}Kalman filter and RTS smoother{each}"
    if len(part.tree.cliques) == 1:
        return f"Gaussian conditioning (linear projection){each}"
    return f"Gaussian junction tree{each}"


def _discrete_name(plan: Plan, part: DiscretePart) -> str:
    assert part.tree is not None
    chains = {ref.name for ref in part.interface if not plan.structure.nodes[ref.name].per_sequence}
    if len(chains) > 1:
        return f"factored forward-backward over {len(chains)} chains"
    if chains:
        return "forward-backward"
    if len(part.tree.cliques) == 1:
        responsible = any(other.boundary in part.scopes for other in plan.continuous)
        return (
            f"Bayes' rule{' (responsibilities)' if responsible else ''}{' for each sequence' if part.interface else ''}"
        )
    return "junction tree"
