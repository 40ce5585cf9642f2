"""Random values for a model whose structure is chosen, and a random choice of what to learn."""

import numpy as np

COVARIANCES = ("noise", "initial_cov")
DISTRIBUTIONS = ("table", "initial")  # on a discrete variable


def pick(rng, options):
    return options[rng.integers(len(options))]


def keys_of(variable):
    own = {"input": [], "discrete": ["table"], "poisson": ["rate"], "gaussian": ["bias", "noise"]}[variable.kind]
    if variable.order and variable.start in ("given", "omitted") and not variable.is_autoregression:
        own += ["initial_mean", "initial_cov"] if variable.kind == "gaussian" else ["initial"]
    edges = [] if variable.kind == "discrete" else [variable.edge_key(parent) for parent in variable.parents]
    return [f"{variable.name}.{role}" for role in own] + edges


def fill(model, rng, degenerate=0.0):
    """Draw every value not yet set. `degenerate` is the chance of a singular covariance, or a zero in a table."""
    for variable in model.variables.values():
        for key in keys_of(variable):
            if key not in model.params:
                model.params[key] = np.asarray(_draw(model, key, rng, rng.random() < degenerate))
            if _can_only_be_learnt(model, key):
                model.learnt[key] = None
    return model


def _can_only_be_learnt(model, key):
    """An omitted start, or a switched spherical covariance: the DSL has no way to write these as fixed."""
    variable, role = model.owner(key)
    if role.startswith("initial") and variable.start == "omitted":
        return role != "initial_cov"
    return role in COVARIANCES and model.form(key) == "spherical" and bool(model.axes(key)) and model.params[key].all()


def _draw(model, key, rng, degenerate):
    variable, role = model.owner(key)
    shape = (*model.leading_shape(key), variable.size)
    if variable.kind == "discrete":
        table = rng.dirichlet(np.full(variable.size, 2.0), shape[:-1])
        if degenerate:
            table.flat[rng.integers(table.size)] = 0
        return table / table.sum(axis=-1, keepdims=True)
    if role == "weight":
        parent = next(parent for parent in variable.parents if variable.edge_key(parent) == key)
        source = model.variables[parent.name]
        scale = 0.45 / np.sqrt(source.size) if parent.lag and source.kind == "gaussian" else 0.8
        return rng.normal(0, 0.4 if variable.kind == "poisson" else scale, (*shape, source.size))
    if variable.kind == "poisson":
        return rng.uniform(0.5, 5, shape)
    if role == "initial_cov" and variable.start == "omitted":
        return np.ones(shape[:-1])
    if role in COVARIANCES:
        forms = ["zero", "singular", "diag with a zero"] if degenerate else ["full", "diag", "spherical"]
        return covariance(rng, shape, pick(rng, forms))
    return rng.normal(size=shape)


def covariance(rng, shape, form):
    """Covariances of size `shape[-1]` with leading axes `shape[:-1]`, held in their form."""
    size = shape[-1]
    if form == "zero":
        return np.zeros(shape[:-1])
    if form == "spherical":
        return rng.uniform(0.3, 1.5, shape[:-1])
    if form == "diag":
        return rng.uniform(0.3, 1.5, shape)
    if form == "diag with a zero":
        return rng.uniform(0.3, 1.5, shape) * (np.arange(size) != rng.integers(size))
    root = rng.normal(0, 0.7, (*shape, size if form == "full" else size - 1))
    cov = root @ root.mT + (0.3 * np.eye(size) if form == "full" else 0)
    return (cov + cov.mT) / 2


def choose_learnt(model, rng, share=0.7):
    """Mark some values as learnt, some of those as masked, and tie a few pairs of like values."""
    has_diffuse = any(variable.start == "diffuse" and variable.order for variable in model.variables.values())
    whole = []
    for key in model.params:
        variable, role = model.owner(key)
        if key in model.learnt or (role == "initial_cov" and variable.start == "omitted"):
            continue
        if rng.random() > share or (role == "weight" and has_diffuse) or _is_singular(model, key):
            continue
        model.learnt[key] = _mask(model, key, rng) if rng.random() < 0.3 else None
        if model.learnt[key] is None:
            whole.append(key)
    unmatched = {}
    for key in whole:
        variable, role = model.owner(key)
        likeness = (variable.kind, role, model.params[key].shape, len(model.axes(key)))
        if likeness in unmatched and rng.random() < 0.6:
            model.ties[key] = unmatched.pop(likeness)
            model.params[key] = model.params[model.ties[key]]
        else:
            unmatched[likeness] = key
    return model


def _is_singular(model, key):
    if model.owner(key)[1] not in COVARIANCES:
        return False
    value = model.params[key]
    return (np.linalg.eigvalsh(value) if model.form(key) == "full" else value).min() < 1e-9


def _mask(model, key, rng):
    mask = rng.random(model.params[key].shape) < 0.65
    if model.owner(key)[1] in COVARIANCES and model.form(key) == "full":
        mask = np.triu(mask) | np.triu(mask).mT
    return mask if mask.any() and not mask.all() else None
