"""From a model description to a `gm.Graph`, through the public calls alone."""

import gmengine as gm


def declare(model):
    graph, values = gm.Graph(), _Values(model)
    for variable in model.variables.values():
        _add_node(graph, variable, values)
    for variable in model.variables.values():
        child = graph[variable.name]
        for parent in variable.parents:
            weight = None if variable.kind == "discrete" else values.get(variable.edge_key(parent))
            graph.edge(_source(graph, parent), child, weight)
        for switch in variable.switches:
            graph.switch(_source(graph, switch), child, only=switch.only and list(switch.only))
    return graph.with_params(values.late) if values.late else graph


def _source(graph, link):
    return graph[link.name].lag(link.lag) if link.lag else graph[link.name]


def _add_node(graph, variable, values):
    name, size = variable.name, variable.size
    if variable.kind == "input":
        graph.input(name, size)
    elif variable.kind == "poisson":
        graph.poisson(name, size, rate=values.get(f"{name}.rate"), initial=values.initial(variable))
    elif variable.kind == "discrete":
        options = {"observed": variable.observed, "per_sequence": variable.per_sequence}
        graph.discrete(name, size, table=values.get(f"{name}.table"), initial=values.initial(variable), **options)
    else:
        options = {"bias": values.get(f"{name}.bias"), "noise": values.get(f"{name}.noise")}
        graph.gaussian(name, size, initial=values.initial(variable), observed=variable.observed, **options)


class _Values:
    """Writes each value as a user would: an array where it is fixed, one `Param` for each group that is learnt."""

    def __init__(self, model):
        self.model = model
        self.made = {}
        self.late = {}  # values that a declaration cannot hold, for `with_params`

    def get(self, key):
        model = self.model
        value, shared = model.params[key].copy(), model.ties.get(key, key)
        form = model.form(key) if model.owner(key)[1] in ("noise", "initial_cov") else None
        if form == "spherical" and not value.any():
            return 0
        if form == "spherical" and value.ndim:  # a stack of numbers would read as a diagonal
            self.late[key] = value
            return self.made.setdefault(shared, gm.Param(form="spherical"))
        if form == "diag" and value.ndim > 1:
            value = gm.diag(value)
        elif value.ndim == 0:
            value = float(value)
        if key not in model.learnt:
            return value
        return self.made.setdefault(shared, gm.Param(value, free=model.learnt[key]))

    def initial(self, variable):
        name = variable.name
        if not variable.order or variable.is_autoregression:
            return None
        if variable.start in ("stationary", "diffuse"):
            return variable.start
        key = f"{name}.initial_mean" if variable.kind == "gaussian" else f"{name}.initial"
        if variable.start == "omitted":
            self.late[key] = self.model.params[key].copy()
            return None
        return (self.get(key), self.get(f"{name}.initial_cov")) if variable.kind == "gaussian" else self.get(key)
