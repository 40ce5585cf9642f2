"""A cheap check of an approximation: its marginals beside those of a better method, on as many rows as that affords.

Convergence is not accuracy. A variational method can settle on one mode, and so can sigma points.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.errors import ConvergenceWarning, Error, warn
from gmengine.graph.structure import Values
from gmengine.inference.approximate.forward import is_projected
from gmengine.inference.approximate.particles import ParticleSolution
from gmengine.inference.solution import Goal, Solution
from gmengine.inference.solvers import solver_for
from gmengine.planning.cost import estimate, with_rows
from gmengine.planning.methods import InferenceProblem, MethodChoice
from gmengine.planning.request import Request, Tuning
from gmengine.planning.visibility import Visibility

_OPERATIONS, _BYTES, _FEWEST_ROWS = 1e8, 2e8, 8  # for exact inference
_ROWS, _LONGEST = 120, 40  # for the other methods: in all, and in a sequence
_PARTICLE_ROWS, _PARTICLES, _PARTICLE_WORK = 60_000, (500, 20_000), 1e8
_FEWEST_EFFECTIVE, _MOST_VARIANCE = 12, 0.25  # particles; and of their log-likelihood, for each sequence
_PROBABILITY, _DEVIATIONS, _RATIO = 0.2, 1.0, 2.5  # how far off is too far


def warn_if_poor(
    problem: InferenceProblem,
    choice: MethodChoice,
    evidence: Evidence,
    values: Values,
    smoothed: Solution | None = None,
) -> None:
    if note := second_opinion(problem, choice, evidence, values, smoothed):
        warn(note, ConvergenceWarning)


def second_opinion(
    problem: InferenceProblem,
    choice: MethodChoice,
    evidence: Evidence,
    values: Values,
    smoothed: Solution | None = None,
) -> str | None:
    """What is wrong with the method on these data, if it finds anything. `smoothed` is its solution for all of them."""
    request, provenance = problem.request, choice.provenance
    is_sound = provenance.label in ("exact", "mixture") or choice.works_at_points
    if is_sound or (choice.plan is problem.exact_plan and not provenance.stand_in) or not request.tuning.check:
        return None
    for window, better in _references(problem, evidence):
        with suppress(Error), np.errstate(all="ignore"):
            if (
                choice.method == better.method
                or not (reference := _solved(window, values, better)).diagnostics.converged
            ):
                continue
            if isinstance(reference, ParticleSolution) and not _is_reliable(reference):
                continue
            if smoothed is None or window is not evidence:
                method = "auto" if choice.method == "exact" else choice.method
                smoothed = _solved(window, values, replace(request, method=method))
            if smoothed.cost is not None or not (fault := _largest_fault(smoothed, reference, window)):
                return None
            where = "" if window is evidence else f" on {window.rows:,} of the rows"
            return (
                f"The approximation by {provenance.label} is poor here. Checked against method={better.method!r}"
                f"{where}, {fault}. Use another method."
            )
    return None


def _is_reliable(particles: ParticleSolution) -> bool:
    is_precise = (particles.diagnostics.error or 0.0) ** 2 < _MOST_VARIANCE * particles.evidence.units().sequences
    return is_precise and bool(particles.effective.min() >= _FEWEST_EFFECTIVE)


def _references(problem: InferenceProblem, evidence: Evidence) -> Iterator[tuple[Evidence, Request]]:
    plan, seed = problem.exact_plan, problem.request.seed
    if not (plan.obstacle or plan.nonlinear):
        one, two = (estimate(with_rows(plan, rows)) for rows in (1, 2))
        rows = int(min(_OPERATIONS // max(one.operations, 1), (_BYTES - one.memory) // max(two.memory - one.memory, 1)))
        if rows >= min(_FEWEST_ROWS, evidence.rows):
            rows = rows if rows >= evidence.rows else min(rows, 10 * _ROWS)
            yield _window(evidence, rows, rows), Request("exact")
    window = _window(evidence, _ROWS, _ROWS if evidence.rows <= _ROWS else _LONGEST)
    count = int(np.clip(_PARTICLE_ROWS // window.rows, *_PARTICLES))
    if (count := min(count, int(_PARTICLE_WORK / window.rows / _work_of_a_particle(problem)))) >= _PARTICLES[0] // 2:
        yield window, Request("particles", seed, given_tuning=Tuning(particles=count))
    yield window, Request("quadrature")
    yield window, Request("gibbs", seed, given_tuning=Tuning(draws=60, burn_in=20))


def _work_of_a_particle(problem: InferenceProblem) -> int:
    """In one row. Each Gaussian entry updates the covariance of them all."""
    plan, structure = problem.exact_plan, problem.structure
    gaussians = [family for family in plan.families if family.node.kind == "gaussian"]
    is_few = {f.name for f in gaussians if f.name not in plan.visibility.gappy and is_projected(structure, f)}
    entries = sum(sum(structure.sizes(f.parents)) if f.name in is_few else f.node.dim for f in gaussians)
    return entries**3 + sum(family.node.dim for family in plan.families)


def _window(evidence: Evidence, rows: int, longest: int) -> Evidence:
    """Rows from all over the data; or the first rows of some sequences."""
    if evidence.rows <= rows and (evidence.lengths.max() <= longest or not evidence.structure.temporal):
        return evidence
    units = evidence.units()
    lengths = np.minimum(units.lengths, longest)
    chosen = np.unique(np.linspace(0, units.sequences - 1, max(int(rows / lengths.mean()), 1)).astype(np.int64))
    kept = np.flatnonzero(np.isin(units.sequence_of, chosen) & (units.position < longest))
    starts = np.append(0, np.cumsum(lengths[chosen])) if evidence.structure.temporal else np.array([0, len(kept)])
    seen = {name: part for name, column in evidence.seen.items() if not (part := column.take(kept)).mask().all()}
    return Evidence(
        evidence.structure, starts, seen, source_rows=kept if units.source_rows is None else units.source_rows[kept]
    )


def _solved(evidence: Evidence, values: Values, request: Request) -> Solution:
    problem = InferenceProblem(evidence.structure, Visibility.of(evidence), request, marginals=True)
    return solver_for(problem, problem.choice(), evidence).run(values, Goal.SMOOTH)


def _largest_fault(rough: Solution, reference: Solution, evidence: Evidence) -> str | None:
    structure, faults = evidence.structure, []
    noise: Any = 0.0 if reference.diagnostics.error is None and not reference.diagnostics.ess else 0.05
    if isinstance(reference, ParticleSolution):
        noise = reference.effective[:, None] ** -0.5
    for name in structure.ordered(rough.plan.hidden & reference.plan.hidden & structure.visible.keys()):
        for what, off, allowed in _errors(name, rough, reference, noise):
            excess = np.nan_to_num(off / allowed)
            place = np.unravel_index(excess.argmax(), excess.shape)
            row = evidence.describe_row(int(place[0]))
            faults.append((excess[place], f"{what.format(node=repr(name), off=off[place])} in {row}"))
    excess, fault = max(faults, default=(0.0, ""))
    return fault if excess > 1 else None


def _errors(name: str, rough: Solution, reference: Solution, noise: Any) -> Iterator[tuple[str, Array, Any]]:
    """Each in words, in every row and entry, and with what is allowed. `noise` is the reference's relative error."""
    if rough.plan.structure.nodes[name].discrete:
        off = np.abs(rough.probabilities(name) - reference.probabilities(name))
        yield "a probability of {node} is off by {off:.2f}", off, _PROBABILITY + noise
        return
    (mean, variance), (true_mean, true_variance) = (each.moments(name, "variance") for each in (rough, reference))
    spread, true_spread = (np.sqrt(np.maximum(np.asarray(each), 0.0)) for each in (variance, true_variance))
    varies = (true_spread > 1e-6 * np.abs(true_mean)) & np.isfinite(true_spread + spread)
    off = np.where(varies, np.abs(mean - true_mean) / true_spread, 0.0)
    yield "the mean of {node} is off by {off:.1f} standard deviations", off, _DEVIATIONS + 3 * noise
    ratio = np.where(varies, np.maximum(true_spread / spread, spread / true_spread), 0.0)
    yield "the spread of {node} is off by a factor of {off:.3g}", ratio, _RATIO * (1 + 2 * noise)
