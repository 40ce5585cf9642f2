"""Families of random structures, each of which has an exact algorithm."""

from dataclasses import replace

from .model import Model, link
from .values import keys_of, pick


def static_mixed(rng):
    """Independent rows: a discrete network above a Gaussian network."""
    model = Model()
    inputs = _maybe_input(model, rng, 0.5)
    discretes, gaussians = [], []
    for i in range(rng.integers(1, 5)):
        model.add(f"d{i}", "discrete", pick(rng, [2, 3]), _some(rng, discretes, 0.5), observed=rng.random() < 0.25)
        discretes.append(f"d{i}")
    count = rng.integers(2, 6)
    for i in range(count):
        parents = _some(rng, gaussians[:-1] + inputs, 0.4) + _some(rng, gaussians[-1:], 0.85)
        observed = i == count - 1 or rng.random() < 0.25
        _child(model, rng, f"g{i}", "gaussian", parents, _some(rng, discretes, 0.4), observed=observed)
        gaussians.append(f"g{i}")
    if rng.random() < 0.5:
        _child(model, rng, "n", "poisson", [], _some(rng, discretes, 0.6))
    return _settle(model, rng)


def discrete_chains(rng):
    """Coupled discrete chains. No unobserved Gaussian is carried from one row to the next."""
    model = Model()
    constants, inputs = _maybe_constants(model, rng, 0.35), _maybe_input(model, rng, 0.3)
    sizes = pick(rng, [[2], [3], [2, 2], [2, 2], [2, 3]])
    chains = [f"s{i}" for i in range(len(sizes))]
    for i, (name, size) in enumerate(zip(chains, sizes, strict=True)):
        others = [f"{other}[t-{pick(rng, [1, 1, 2])}]" for other in chains if other != name]
        parents = _own_past(rng, name) + _some(rng, others + chains[:i], 0.45) + _some(rng, constants, 0.7)
        model.add(name, "discrete", size, _some(rng, parents, 1), observed=i > 0 and rng.random() < 0.2)

    def selectors():
        lagged = [f"{pick(rng, chains)}[t-{pick(rng, [1, 1, 2])}]"]
        return _some(rng, chains, 0.7) + _some(rng, lagged, 0.4) + _some(rng, constants, 0.4)

    parents = _some(rng, inputs, 0.8)
    if rng.random() < 0.4:
        parents.append(_child(model, rng, "z", "gaussian", [], selectors(), largest=2))
    if rng.random() < 0.45:
        own = _own_past(rng, "a") + _some(rng, parents, 0.5)
        _child(model, rng, "a", "gaussian", own, selectors(), largest=2, observed=True, complete=True)
        parents += _some(rng, ["a", "a[t-1]"], 0.3)
    _child(model, rng, "y", "gaussian", parents, selectors() or chains, largest=2, observed=True)
    if rng.random() < 0.4:
        _child(model, rng, "n", "poisson", [], selectors(), largest=2)
    if rng.random() < 0.4:
        model.add("o", "discrete", 2, selectors(), observed=True)
    return _settle(model, rng)


def gaussian_chains(rng):
    """Coupled Gaussian chains. Every switch is observed, or is the same all along a sequence."""
    model = Model()
    constants, inputs = _maybe_constants(model, rng, 0.4), _maybe_input(model, rng, 0.5)
    inputs += _some(rng, [f"{name}[t-1]" for name in inputs], 0.3)
    known = []
    if rng.random() < 0.45:
        parents = _some(rng, ["k[t-1]", *constants], 0.5)
        model.add("k", "discrete", pick(rng, [2, 3]), parents, observed=True, complete=True)
        known = ["k", *_some(rng, ["k[t-1]"], 0.3)]

    def selectors():
        return _some(rng, constants + known, 0.5)

    chains = [f"x{i}" for i in range(pick(rng, [1, 1, 2]))]
    shocks = [_child(model, rng, "z", "gaussian", [], selectors(), largest=2)] if rng.random() < 0.25 else []
    for i, name in enumerate(chains):
        others = [f"{other}[t-1]" for other in chains if other != name] + chains[:i] + shocks
        parents = _own_past(rng, name) + _some(rng, others + inputs, 0.5) + _some(rng, ["y[t-1]"], 0.1)
        _child(model, rng, name, "gaussian", parents, selectors())
    parents = chains[-1:] + _some(rng, chains[:-1] + shocks + inputs, 0.5) + _some(rng, ["x0[t-1]", "x0[t-2]"], 0.15)
    _child(model, rng, "y", "gaussian", parents, selectors(), observed=True)
    if rng.random() < 0.4:
        parents = _own_past(rng, "a") + _some(rng, ["x0", "y", *inputs], 0.4)
        _child(model, rng, "a", "gaussian", parents, selectors(), largest=2, observed=True)
    if constants and rng.random() < 0.3:
        _child(model, rng, "n", "poisson", [], constants, largest=2)
    return _settle(model, rng)


def side_by_side(rng):
    """A discrete chain and a Gaussian chain that share at most an input and per-sequence variables."""
    model = Model()
    constants, inputs = _maybe_constants(model, rng, 0.6), _maybe_input(model, rng, 0.4)
    model.add("s", "discrete", pick(rng, [2, 3]), _own_past(rng, "s") + constants)
    _child(model, rng, "w", "gaussian", inputs, ["s"], largest=2, observed=True)
    _child(model, rng, "x", "gaussian", _own_past(rng, "x") + _some(rng, inputs, 0.5), constants, largest=2)
    _child(model, rng, "y", "gaussian", ["x"], _some(rng, constants, 0.5), largest=2, observed=True)
    return _settle(model, rng)


FAMILIES = {family.__name__: family for family in (static_mixed, discrete_chains, gaussian_chains, side_by_side)}


def _some(rng, options, chance):
    """Each option with the given chance, in a random order."""
    return [options[i] for i in rng.permutation(len(options)) if rng.random() < chance]


def _own_past(rng, name):
    return [f"{name}[t-{lag}]" for lag in pick(rng, [[1], [1], [1], [1, 2], [2, 1], [2]])]


def _maybe_input(model, rng, chance):
    return [model.add("u", "input", pick(rng, [1, 2])).name] if rng.random() < chance else []


def _maybe_constants(model, rng, chance):
    if rng.random() >= chance:
        return []
    parents = [model.add("b", "discrete", 2, per_sequence=True).name] if rng.random() < 0.2 else []
    return [model.add("c", "discrete", 2, parents, per_sequence=True).name]


def _child(model, rng, name, kind, parents, selectors, largest=3, **options):
    """A continuous variable that each of its discrete parents reaches by an edge, by a switch or by both."""
    ways = {selector: pick(rng, ["edge", "edge", "switch", "switch", "switch", "both"]) for selector in selectors}
    edges = parents + [selector for selector, way in ways.items() if way != "switch"]
    switches = [link(selector) for selector, way in ways.items() if way != "edge"]
    return model.add(name, kind, int(rng.integers(1, largest + 1)), _some(rng, edges, 1), switches, **options).name


def _settle(model, rng):
    """Choose each variable's start, and then what each switch is limited to."""
    variables = model.variables.values()
    all_stationary = rng.random() < 0.35
    for variable in variables:
        starts = {"gaussian": ["diffuse", "stationary"], "discrete": ["stationary"]}.get(variable.kind, [])
        if variable.observed and any(parent.name == variable.name for parent in variable.parents):
            starts = [*starts, "omitted", "omitted", "omitted"]
        wanted = all_stationary and "stationary" in starts
        variable.start = "stationary" if wanted else pick(rng, ["given", "given", "omitted", *starts])
    while refused := [v for v in variables if v.start == "stationary" and not _may_be_stationary(model, v)]:
        refused[0].start = pick(rng, ["given", "omitted"])

    for variable in variables:
        parts = {key if "->" in key else key.split(".")[1].split("_")[0] for key in keys_of(variable)}
        for i, switch in enumerate(variable.switches):
            if rng.random() < 0.5:
                only = _some(rng, sorted(parts - {"initial"} if switch.lag else parts), 0.5)
                variable.switches[i] = replace(switch, only=tuple(only) or None)
    return model


def _may_be_stationary(model, variable):
    return all(
        (other.kind == variable.kind or other.per_sequence) and (not other.order or other.start == "stationary")
        for other in model.with_ancestors([variable])
    )
