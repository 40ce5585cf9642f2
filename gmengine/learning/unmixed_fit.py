"""`fit` for a graph that can be unmixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array
from gmengine.errors import DataError, GraphError, listing
from gmengine.graph.priors import Normal
from gmengine.graph.structure import Values
from gmengine.inference.solution import Goal
from gmengine.learning.ascent import ascend
from gmengine.learning.coordinates import Coordinates
from gmengine.learning.unmix import Unmixer, scaled_start
from gmengine.nonlinear.sources import Source
from gmengine.nonlinear.unmixing import Sources, Unmixing

_EDGE = 7.0  # standard deviations; g there is as good as the end of its range


@dataclass(frozen=True)
class UnmixedFit:
    values: Values
    history: list[float]  # the cost, where there are fewer sources than columns
    converged: bool
    sources: Sources
    notes: list[str]
    interrupted: bool = False


def fit_unmixing(
    solver: Unmixing,
    iterations: int,
    tol: float,
    accelerate: bool,
    report: Callable[[list[float]], None],
    restarts: int | str = "auto",
    seed: int | None = 0,
) -> UnmixedFit:
    structure, family, data = solver.plan.structure, solver.family, solver.data
    slots, bias = [structure.slots[key] for key in family.weight_keys], structure.slots[family.key("bias")]
    weights = np.ones(len(data)) if solver.evidence.weights is None else solver.evidence.weights
    mean = data[0] + weights @ (data - data[0]) / weights.sum()  # exact in a constant column
    centre = mean if bias.wholly_learnt or bias.start is None else bias.start
    given = None if any(slot.start is None for slot in slots) else np.hstack([np.asarray(slot.start) for slot in slots])
    free = all(slot.wholly_learnt and len(structure.ties[slot.tie]) == 1 for slot in slots)
    job = _Job(solver, weights, centre, iterations, tol, accelerate, report)
    if free and not any(slot.prior for slot in [*slots, bias]) and (bias.wholly_learnt or not bias.learnt):
        return _unconstrained(job, given, 1 if isinstance(restarts, str) else restarts, np.random.default_rng(seed))
    if given is None and not free:
        raise GraphError(
            f"{listing(slot.key for slot in slots)} are constrained, so each needs a start. Give them one."
        )
    start = {**structure.known_values(), bias.key: centre if bias.start is None else bias.start}
    if given is None:
        means = [np.broadcast_to(s.prior.mean if isinstance(s.prior, Normal) else 0.0, s.shape) for s in slots]
        if np.linalg.matrix_rank(np.hstack(means)) < len(solver.sources.each):
            guess = _unconstrained(job, None, 1, np.random.default_rng(seed)).values
            means = [guess[slot.key] for slot in slots]
        start |= {slot.key: np.array(own) for slot, own in zip(slots, means, strict=True)}
    return _constrained(solver, start, iterations, tol * weights.sum())


@dataclass(frozen=True)
class _Job:
    solver: Unmixing
    weights: Array
    centre: Array
    iterations: int
    tol: float
    accelerate: bool
    report: Callable[[list[float]], None]


def _unconstrained(job: _Job, given: Array | None, starts: int, random: np.random.Generator) -> UnmixedFit:
    """The first start is the weights `given`, or else the principal components. The others are random turns."""
    solver, centre, total, count = job.solver, job.centre, float(job.weights.sum()), len(job.solver.sources.each)
    structure, family = solver.plan.structure, solver.family
    bias, weights = structure.slots[family.key("bias")], job.weights / total
    white, colouring, lost = _whitened(solver, solver.data - centre, weights)
    volume = np.linalg.slogdet(np.linalg.qr(colouring, "r"))[1]

    def history(unmixer: Unmixer) -> list[float]:
        """Within the principal subspace, no step changes the cost."""
        return [total * (height - volume if count == len(centre) else lost) for height in unmixer.heights]

    runs, interrupted = list[tuple[Unmixer, bool]](), False
    while len(runs) < max(starts, 1) and not interrupted:
        turn = np.linalg.qr(random.standard_normal((count, count)))[0] if runs else np.eye(count)
        unmixing = scaled_start(solver.sources, turn, bias.learnt)
        if given is not None and not runs:
            unmixing[:, :-1] = np.linalg.pinv(np.linalg.lstsq(colouring, given)[0])
            unmixing[:, -1] = 0.0 if bias.start is None else np.linalg.lstsq(given, centre - bias.start)[0]
        unmixer = Unmixer(white, weights, solver.sources, unmixing, bias.learnt, job.accelerate)
        try:
            converged = unmixer.run(job.iterations, job.tol, lambda own: job.report(history(own))) and job.tol > 0
        except KeyboardInterrupt:
            converged, interrupted = False, True
        runs.append((unmixer, converged))
    unmixer, converged = max(runs, key=lambda run: run[0].point.height)
    unmixing, notes = unmixer.point.unmixing.copy(), []
    if unmixer.is_smoothed:
        for row, source, values in zip(unmixing, unmixer.sources.each, unmixer.point.values, strict=False):
            _fit_inside(row, source, values, bias.learnt)
        converged = False
        notes.append(
            "A source's density has an edge or a spike, so the fit maximised a smooth stand-in for it, and was then "
            "moved inside the edges. Its likelihood is exact, but may be short of the maximum."
        )
    mixing = colouring @ np.linalg.inv(unmixing[:, :-1])
    values = {key: mixing[:, span] for key, span in zip(family.weight_keys, solver.spans.values(), strict=True)}
    values = {**structure.known_values(), **values, bias.key: centre - mixing @ unmixing[:, -1]}
    return UnmixedFit(values, history(unmixer), converged and not interrupted, unmixer.sources, notes, interrupted)


def _whitened(solver: Unmixing, centred: Array, weights: Array) -> tuple[Array, Array, float]:
    """The principal components `(sources, rows)` with unit variance, the matrix that maps them back, and the variance
    that they leave."""
    count, (rows, dim), name = len(solver.sources.each), centred.shape, solver.family.name
    spread = np.sqrt(weights @ centred**2)
    units = np.where(spread > 0, spread, 1.0) if count == dim else np.ones(dim)  # a subspace does depend on units
    scaled = centred / units * np.sqrt(weights)[:, None]
    _, sizes, directions = np.linalg.svd(np.linalg.qr(scaled, "r") if rows > dim else scaled, full_matrices=False)
    rounding = np.abs(directions) @ (np.spacing(np.abs(solver.data).max(0)) * (spread > 0) / units)
    real = sizes > np.maximum(1e-9 * sizes[0], rounding)
    rank = int(real.sum())
    if rank < count:
        entries = solver.evidence.columns.get(name) or solver.family.node.entry_names()
        constant = [entries[i] for i in np.flatnonzero(np.ptp(centred, axis=0) == 0)]
        involved = [entries[i] for i in np.flatnonzero(np.abs(directions[~real]).max(0, initial=0) > 1e-4)]
        cause = (
            f"there are only {rows} rows"
            if rows <= count
            else f"column {listing(constant)} is constant"
            if constant
            else ""
        )
        raise DataError(
            f"The data of {name!r} span only {rank} dimensions, too few for {count} sources with no noise: "
            f"{cause or f'columns {listing(involved)} duplicate or combine one another'}. "
            f"Ask for at most {rank} sources."
        )
    directions = directions[:count] * np.where(directions[:count].sum(1, keepdims=True) < 0, -1.0, 1.0)
    white = (directions / sizes[:count, None] / units) @ centred.T
    return white, units[:, None] * directions.T * sizes[:count], float(sizes[count:] @ sizes[count:])


def _fit_inside(row: Array, source: Source, values: Array, moves_bias: bool) -> None:
    """Shrink, and if need be shift, one row of the unmixing until the source lies within its range."""
    (low, high), least, most = np.sort(source.g(np.array([-_EDGE, _EDGE]))), values.min(), values.max()
    if low < least and most < high:
        return
    if moves_bias:
        scale = min(1.0, (high - low) / (most - least)) * (1 - 1e-9)
        row *= scale
        row[-1] += np.clip(0.0, low - scale * least, high - scale * most) * (1 + 1e-9)
    else:
        row *= min(low / least if least < low else 1.0, high / most if most > high else 1.0) * (1 - 1e-9)


def _constrained(solver: Unmixing, values: Values, iterations: int, least_gain: float) -> UnmixedFit:
    """Masked, tied or fixed weights: a numerical ascent of the likelihood itself."""
    structure, name = solver.plan.structure, solver.family.name
    spreads = {own: np.ones(node.dim) for own, node in structure.nodes.items()} | {name: solver.data.std(0) + 1e-300}
    coordinates = Coordinates(structure, {tie: slots[0].free for tie, slots in structure.ties.items()}, spreads, {})

    def objective(values: Values) -> float:
        return solver.run(values, Goal.LIKELIHOOD).objective + structure.log_prior(values)

    history = [objective(values)]
    while len(history) <= iterations and not (len(history) > 1 and history[-1] - history[-2] < least_gain):
        values = ascend(objective, coordinates, values, 25)
        history.append(objective(values))
    history = history if len(solver.sources.each) == solver.family.node.dim else [-own for own in history]
    return UnmixedFit(values, history, len(history) <= iterations or not structure.ties, solver.sources, [])
