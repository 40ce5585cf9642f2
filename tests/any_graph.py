"""Seeded graphs with every kind of node and edge, and their data. Unlike the oracle's, they need not be tractable."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from oracle.values import covariance, pick

import gmengine as gm
from gmengine.graph.graph import structure_of

KINDS = ["discrete"] * 3 + ["gaussian"] * 5 + ["poisson", "nonlinear", "input"]
FUNCTIONS = [{"g": "tanh"}, {"g": "sigmoid"}, {"g": "softplus"}, {"g": np.arcsinh}, {}, {"density": "laplace"}]
LAWS = [  # with fixed parameters, and the one that parents add to
    ("bernoulli", {"probability": 0.4}, "probability"),
    ("gamma", {"mean": 2.0, "shape": 3.0}, "mean"),
    ("normal", {"mean": 0.5, "std": 1.0}, "std"),
    ("student_t", {"location": 0.0, "scale": 1.0, "df": 6.0}, "location"),
    ("von_mises", {"direction": 3.0, "concentration": 2.0}, "direction"),
]


def bend(*parents, gain):
    """To any number of columns, which `gain` gives."""
    total = sum(parent.sum(1, keepdims=True) for parent in parents)
    return gain * (total + np.sin(total) / 2)


@dataclass
class Problem:
    graph: gm.Graph  # every parameter has a value
    unstarted: gm.Graph  # the same, but most of what is learnt has no start
    data: list[dict]
    features: set[str]

    def inputs(self, rows):
        return {n: np.full((rows, node.dim), 0.5) for n, node in self.graph.nodes.items() if node.kind == "input"}


@dataclass(eq=False)
class Plan:
    name: str
    kind: str
    dim: int
    observed: bool
    per_sequence: bool
    parents: list[tuple["Plan", int]]  # with their lags
    switches: list[tuple["Plan", int]]
    law: tuple | None = None
    bent: tuple = ()  # the parents that act through a function
    angles: tuple = ()


@cache
def problem(seed, rich=False):
    """It is drawn again only where a stationary start is not possible, or its data explode. A `rich` one may also have
    random effects, any distribution, function edges and angles."""
    for attempt in range(20):
        rng, features = np.random.default_rng([seed, attempt]), set()
        plans = _enriched(_structure(rng), rng) if rich else _structure(rng)
        try:
            graph, unstarted = (_Writer([seed, attempt, 1], starts, features).graph(plans) for starts in (True, False))
            return Problem(graph, unstarted, _data(graph, rng, features), features)
        except gm.GraphError as error:
            if not re.search("stationary|overflow|gives -?inf", str(error)):
                raise
    raise AssertionError(f"no graph from seed {seed}")


def _structure(rng):
    plans, lagged = [], rng.random() < 0.7
    kinds = [pick(rng, KINDS) for _ in range(rng.integers(1, 5))]
    kinds.append(pick(rng, ["gaussian"] * 4 + ["discrete", "poisson"]))
    for i, kind in enumerate(kinds):
        observed = kind in ("poisson", "input") or i == len(kinds) - 1 or (kind != "nonlinear" and rng.random() < 0.3)
        constant = kind == "discrete" and i < len(kinds) - 1 and rng.random() < 0.2
        dim = pick(rng, [2, 2, 3] if kind == "discrete" else [1, 1, 2])
        plans.append(Plan(f"{kind[0]}{i}", kind, dim, observed, constant, [], []))
    for i, child in enumerate(plans):
        if child.kind == "input":
            continue
        links = [(other, 0) for other in plans[:i] if rng.random() < 0.6]
        for other in plans if lagged else ():
            if not other.per_sequence and rng.random() < (0.55 if other is child else 0.08):
                links += [(other, lag) for lag in pick(rng, [[1], [1], [1], [1], [2], [1, 2]])]
        for other, lag in links:
            if child.per_sequence and not other.per_sequence:
                continue
            hard = child.kind in ("discrete", "poisson") and other.kind in ("gaussian", "nonlinear", "poisson")
            if hard and (not other.observed or other.kind == "poisson") and rng.random() < 0.8:
                continue  # few methods take these, and most graphs would have one
            switch = other.kind == "discrete" and child.kind != "discrete" and rng.random() < 0.5
            (child.switches if switch else child.parents).append((other, lag))
    return plans


def _enriched(plans, rng):
    if rng.random() < 0.5:
        effect = Plan("effect", "gaussian", pick(rng, [1, 1, 2]), False, True, [], [])
        effect.switches += [(plan, 0) for plan in plans if plan.per_sequence][:1]
        for child in (plan for plan in plans if plan.kind != "input" and not plan.per_sequence):
            child.parents += [(effect, 0)] if child is plans[-1] or rng.random() < 0.2 else []
        plans.insert(0, effect)
    last = plans[-1]
    if last.kind != "discrete" and rng.random() < 0.6:
        last.kind, last.law, last.dim = "observed", pick(rng, LAWS), min(last.dim, 2)
        last.parents += [(plan, 0) for plan in plans if plan.kind == "gaussian" and (plan, 0) not in last.parents][:1]
    elif last.kind == "gaussian" and rng.random() < 0.4:
        last.angles = (0,)
    for child in (plan for plan in plans if not plan.per_sequence and rng.random() < 0.25):
        child.bent = tuple((other, lag) for other, lag in child.parents if other.kind != "discrete")[:2]
    return plans


class _Writer:
    """Declares the plans with random values. The draws are the same with and without `starts`."""

    def __init__(self, seed, starts, features):
        self.rng, self.starts, self.features = np.random.default_rng(seed), starts, features
        self.learnt, self.degenerate = pick(self.rng, [0, 0.4, 0.7, 0.7, 1]), pick(self.rng, [0, 0, 0.3])
        self.by_row, self.noises = None, {}

    def graph(self, plans):
        graph, rng = gm.Graph(), self.rng
        only = {plan.name: pick(rng, [None, None, [_first_parameter(plan)]]) for plan in plans}
        if rng.random() < 0.12:
            self.by_row = graph.input("variance")
        for plan in plans:
            self.node(graph, plan, tuple(other.dim for other, _ in plan.switches), only[plan.name])
        for plan in plans:
            axes = () if only[plan.name] else tuple(other.dim for other, _ in plan.switches)
            to = plan.law and plan.law[2]
            if plan.bent:
                gain = gm.Param(np.full(plan.dim, 0.3)) if rng.random() < 0.5 else np.full(plan.dim, 0.3)
                parents = [graph[other.name].lag(lag) for other, lag in plan.bent]
                graph.edge(parents, plan.name, to=to, function=bend, parameters={"gain": gain})
                self.features.add("function")
            for other, lag in (parent for parent in plan.parents if parent not in plan.bent):
                weight = None
                if not plan.kind == other.kind == "discrete":
                    scale = 0.1 if "poisson" in (plan.kind, other.kind) or (plan.law and lag) else 0.4 if lag else 0.8
                    weight = self.value(rng.normal(0, scale, (*axes, plan.dim, other.dim)), prior=gm.priors.Normal())
                    self.features |= {"softmax"} if plan.kind == "discrete" else set()
                graph.edge(graph[other.name].lag(lag), plan.name, weight, to=to)
            for other, lag in plan.switches:
                graph.switch(graph[other.name].lag(lag), plan.name, only[plan.name])
        return graph

    def node(self, graph, plan, axes, only):
        rng, name, dim = self.rng, plan.name, plan.dim
        has_past = any(lag for _, lag in plan.parents + plan.switches)
        flags = {"lag": has_past, "switch": axes, "per sequence": plan.per_sequence, plan.kind: True}
        self.features |= {feature for feature, present in flags.items() if present}
        start = pick(rng, ["values"] * 3 + ["stationary", "diffuse", "omitted"]) if has_past else None
        if plan.kind == "input":
            graph.input(name, dim)
        elif plan.law:
            law, values, _ = plan.law
            learnt = {key: self.value(np.full(dim, value), masks=False) for key, value in values.items()}
            graph.observed(name, law, dim, initial=values if start else None, **learnt)
        elif plan.kind == "poisson":
            initial = self.value(rng.uniform(1, 3, dim)) if start else None
            graph.poisson(name, dim, rate=self.value(rng.uniform(0.5, 4, (*axes, dim))), initial=initial)
        elif plan.kind == "discrete":
            table = rng.dirichlet(np.full(dim, 3), [other.dim for other, _ in plan.parents if other.kind == "discrete"])
            if table.ndim > 1 and rng.random() < self.degenerate:
                table.flat[0] = 0
                self.features.add("zero in a table")
            initial = start if start in (None, "stationary") else self.value(rng.dirichlet(np.full(dim, 3)))
            options = {"initial": initial, "observed": plan.observed, "per_sequence": plan.per_sequence}
            table = self.value(table / table.sum(-1, keepdims=True), prior=gm.priors.Dirichlet(2))
            graph.discrete(name, dim, table=table, **options)
        elif plan.kind == "nonlinear" and not (plan.parents or axes) and rng.random() < 0.7:
            graph.nonlinear(name, dim, **pick(rng, FUNCTIONS))
        else:
            options = {
                "bias": self.value(rng.normal(size=(*axes, dim))),
                "noise": self.noise(() if only else axes, dim, may_vary=not plan.per_sequence),
            }
            if plan.kind == "gaussian" and start in ("stationary", "diffuse"):
                options["initial"] = start
                self.features.add(start)
            elif start == "omitted" and plan.observed and any(other is plan for other, _ in plan.parents):
                self.features.add("autoregression")
            elif start:
                options["initial"] = (self.value(rng.normal(size=dim)), 1.0)
            if plan.kind == "gaussian":
                flags = {"observed": plan.observed, "per_sequence": plan.per_sequence, "angles": plan.angles}
                self.features |= {"angles"} if plan.angles else set()
                graph.gaussian(name, dim, **flags, **options)
            else:
                graph.nonlinear(name, dim, **pick(rng, FUNCTIONS), **options)

    def value(self, value, form=None, prior=None, masks=True):
        learnt, has_start, masked, has_prior = self.rng.random(4) < (self.learnt, 0.2, 0.1, 0.08)
        self.features.add("learnt" if learnt else "fixed")
        written = gm.diag(value) if form == "diag" else value
        if learnt and masked and masks and form != "full":
            return gm.Param(written, free=np.arange(value.size).reshape(value.shape) > 0)
        if not learnt:
            return written
        self.features |= {"prior"} if prior and has_prior else set()
        return gm.Param(written if self.starts or has_start else None, form=form, prior=prior if has_prior else None)

    def noise(self, axes, dim, may_vary):
        if self.rng.random() < self.degenerate:
            self.features.add("zero noise")
            return pick(self.rng, [0, 0, gm.diag(np.arange(dim, dtype=float))])
        if self.by_row and may_vary and not axes and self.rng.random() < 0.5:
            self.features.add("by row")
            return self.by_row
        form = pick(self.rng, ["full", "diag"])
        noise, tied = self.value(covariance(self.rng, (*axes, dim), form), form), self.rng.random() < 0.3
        if tied and isinstance(earlier := self.noises.get((axes, dim)), gm.Param):
            self.features.add("tie")
            return earlier
        self.noises[axes, dim] = noise
        return noise


def _first_parameter(plan):
    return plan.law[2] if plan.law else "rate" if plan.kind == "poisson" else "bias"


def _data(graph, rng, features):
    """Drawn from the graph where it can be sampled, so that zeros in it do not make the data impossible."""
    lengths, gaps = pick(rng, [[24], [24], [12, 1, 9, 2], [8, 8, 8], [24], [2]]), pick(rng, [0, 0, 0, 0.15, 0.4])
    features |= {"gaps"} if gaps else set()
    nodes, data = graph.nodes, []
    labelled = [
        name for name, node in nodes.items() if not node.observed and node.kind != "input" and rng.random() < 0.1
    ]
    for i, rows in enumerate(lengths):
        inputs = {name: rng.normal(size=(rows, node.dim)) for name, node in nodes.items() if node.kind == "input"}
        if "variance" in inputs:
            inputs["variance"] = rng.uniform(0.3, 2, (rows, 1))
        drawn = gm.sample(graph, rows, seed=i, inputs=inputs or None, initial=first_values(graph))
        data.append({name: drawn[name].astype(float) for name, node in nodes.items() if node.observed} | inputs)
        for name in (name for name in data[-1] if name not in inputs):
            data[-1][name][rng.random(drawn[name].shape) < gaps] = np.nan
        for name in labelled:
            data[-1][name] = drawn[name].astype(float)
            data[-1][name][rng.random(rows) < 0.7] = np.nan
    return data


def first_values(graph):
    families = structure_of(graph).families
    return {name: 0.5 for name, family in families.items() if family.initial in ("given", "diffuse")}
