"""Textbook names for what the planner derived. They are attached afterwards, and nothing that computes reads them."""

from gmengine.planning.plan import ContinuousPart, DiscretePart, Plan


def algorithm_name(plan: Plan) -> str:
    names = [_gaussian_name(plan, part) for part in plan.continuous if part.tree]
    names += [_discrete_name(plan, part) for part in plan.discrete if part.tree]
    return ", with ".join(dict.fromkeys(names)) or "direct evaluation (nothing is hidden)"


def _gaussian_name(plan: Plan, part: ContinuousPart) -> str:
    assert part.tree is not None
    each = " for each discrete state" if part.boundary else ""
    if part.interface:
        diffuse = any(family.opening == "diffuse" for family in part.families)
        return f"{'exact diffuse ' * diffuse}Kalman filter and RTS smoother{each}"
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
        return f"Bayes' rule (responsibilities){' for each sequence' * bool(part.interface)}"
    return "junction tree"
