"""Runs a lesson's printed lines: each is turned into Python by the rules of ordinary notation, and executed.

Vectors are columns. A discrete node is the number of its state, and a line holds for all states of those on its left.
"""

import re
from itertools import product

import numpy as np
from scipy.linalg import pinv
from scipy.stats import multivariate_normal


class Matrix(np.ndarray):
    """A number divides or scales anything, as it does on paper."""

    def __matmul__(self, other):
        return self * other if self.size == 1 or np.size(other) == 1 else np.matmul(self, other)


def matrix(value):
    value = np.asarray(value, float)
    return (value if value.ndim == 2 else value.reshape(-1, 1)).view(Matrix)


def closing(text, start):
    """Where the bracket that is open at `start` closes, or the end."""
    depth = 0
    for place in range(start, len(text)):
        depth += (text[place] in "([") - (text[place] in ")]")
        if depth < 0:
            return place
    return len(text)


def as_python(text):
    """`S(over, lambda: ...)` is a sum, `V(name, states)` a stored value, and `X(node)` a node's own value."""
    text = re.sub(r"\b(\w+)\[t-(\d)\]", r"\1__\2", text)
    text = re.sub(r"\(([\w]+->\w+)\)|\b(\w+\.\w+)", lambda key: f"PARAMETER{(key[1] or key[2]).encode().hex()}", text)
    text = re.sub(r"\b(\w+)\[([tT][-|1tT]*)\]", lambda own: f"{own[1]}_at_{own[2].encode().hex()}", text)
    text = re.sub(r"\[(1; [^\]]*|[^\[\]]*; [^\[\]]*)\]", r"stack(\1)", text).replace(";", ",").replace("'", ".T")
    text = re.sub(r"(PARAMETER\w+)\[([^\]]*)\]", r"\1(\2)", text)
    while found := re.search(r"\bE\[", text):
        end = closing(text, found.end())
        inside, _, given = text[found.end() : end].partition(" | ")
        text = f"{text[: found.start()]}E(lambda: {inside}, '{given}'){text[end + 1 :]}"
    while found := re.search(r"\bsum_(?:\{([^}]*)\}|(\w)) ", text):
        end = closing(text, found.end())
        text = f"{text[: found.start()]}S('{found[1] or found[2]}', lambda: {text[found.end() : end]}){text[end:]}"
    return re.sub(r"\bq\(([^)]*)\)", r"Q('\1')", text)


class Blackboard:
    def __init__(self, graph, data):
        self.graph, self.data, self.params = graph, data, dict(graph.params)
        self.stored, self.defined, self.states = {}, {}, {}
        self.row, self.worlds, self.world = 0, [], None

    def size(self, variable):
        return self.graph[variable.split("__")[0]].dim

    def settings(self, variables):
        before = dict(self.states)
        for states in product(*(range(self.size(own)) for own in variables)):
            self.states.update(zip(variables, states, strict=True))
            yield states
        self.states = before

    def in_world(self, variable, world):
        name, _, lag = variable.partition("__")
        return (self.data[name] if name in self.data else world[name])[self.row - int(lag or 0)]

    def agreeing(self, variables):
        names = [own for own in variables.split(", ") if own]
        return [(p, w) for p, w in self.worlds if all(self.in_world(own, w) == self.states[own] for own in names)]

    def expectation(self, inside, given):
        worlds, total = self.agreeing(given), 0
        for weight, self.world in worlds:
            total = total + weight * inside()
        self.world = None
        return total / (sum(weight for weight, _ in worlds) or 1)

    def sum(self, over, inside):
        if not re.fullmatch(r"t([>=]1)?", over):
            return sum(inside() for _ in self.settings(over.split(", ")))
        rows, total = len(next(iter(self.data.values()))), 0
        for self.row in {"t": range(rows), "t>1": range(1, rows), "t=1": range(1)}[over]:
            total = total + inside()
        return total

    def parameter(self, name):
        key = re.sub(r"__(\d)", r"[t-\1]", bytes.fromhex(name.removeprefix("PARAMETER")).decode())
        return key, self.params[key]

    def __getitem__(self, name):
        """A name in a line. One that takes states is a function of them."""
        if name.startswith("PARAMETER"):
            value = self.parameter(name)[1]
            return (lambda *states: matrix(value[states])) if f"{name}(" in self.line else matrix(value)
        if name in self.defined:
            return self.evaluate(self.defined[name])
        if name in self.stored:
            own = self.stored[name]
            return own[()] if () in own else lambda *states: own[states]
        if name.split("__")[0] in self.graph:
            if self.graph[name.split("__")[0]].discrete:
                return self.states[name] if self.world is None else self.in_world(name, self.world)
            return matrix(self.in_world(name, self.world))
        return {
            "S": self.sum, "E": self.expectation, "Q": lambda own: sum(weight for weight, _ in self.agreeing(own)),
            "inv": lambda own: matrix(np.linalg.inv(own)), "pinv": lambda own: matrix(pinv(own, rtol=1e-10)),
            "diag": lambda own: matrix(np.diagflat(own) if own.shape[1] == 1 else np.diag(own)),
            "mean": lambda own: matrix(own.mean()), "stack": lambda *parts: matrix(np.vstack(parts)),
            "onehot": lambda state: matrix(np.eye(2)[state]), "I": matrix(np.eye(2)), "Iy": np.eye(self.size("y")),
            "N": lambda own, mean, cov: multivariate_normal(cov=cov).pdf((own - mean).ravel()),
        }[name]  # fmt: skip

    def evaluate(self, code):
        outer, self.line = getattr(self, "line", ""), code
        board = self

        class Names(dict):
            def __missing__(self, name):
                return board[name]

        try:
            return eval(code, Names())
        finally:
            self.line = outer

    def run(self, line):
        left, right = (as_python(side) for side in line.replace("noise I", "noise * Iy").split(" = "))
        if re.match(r"[zr]_", left):  # an abbreviation, which takes its value in each world
            self.defined[left] = right
            return
        variables = [own for own in (re.findall(r"\(([^)]*)\)", left) or [""])[0].split(", ") if own]
        names = re.findall(r"PARAMETER\w+", left)
        if left.startswith("cov("):
            left, variables = "cov", []
        values = {states: self.evaluate(right) for states in self.settings(variables)}
        if not names:
            self.stored[left.split("(")[0]] = values
        start = 0
        for key, old in map(self.parameter, names):
            new, tail = np.empty_like(old), old.shape[len(variables) :]
            width = tail[1] if len(tail) == 2 else 1
            for states, value in values.items():
                new[states] = matrix(value)[:, start : start + width].reshape(tail)
            self.params[key], start = new, start + width

    def value(self, name):
        return self.stored[as_python(name)]

    def set(self, name, values):
        self.stored[as_python(name)] = values
