"""From what was declared of each value to the slots that the engine reads, and the parameters behind them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gmengine.arrays import Array, transposed
from gmengine.errors import GraphError, listing
from gmengine.formulas.expression import Expression, Variable, as_expression
from gmengine.graph.declared import Declared, declare_covariance, declare_formula, require_entries
from gmengine.graph.derived import Derived
from gmengine.graph.durations import Durations
from gmengine.graph.nodes import Node, Ref
from gmengine.graph.structure import Family, Slot
from gmengine.graph.variables import as_parameter, bounded, variables_of
from gmengine.parameters.constraints import SIMPLEX, OnLinkScale
from gmengine.parameters.parameter import Parameter


class Slots:
    """Gathers them, one value at a time."""

    def __init__(self, nodes: Mapping[str, Node], params: Mapping[str, Declared], on_link_scale: set[int]) -> None:
        """`on_link_scale` has the identities of the Params, or else of the values, that are to be held as links."""
        self.slots: dict[str, Slot] = {}
        self.variables: dict[str, Parameter] = {}
        self.aliases: dict[str, str] = {}
        self._nodes, self._on_link_scale, self._in_formulas = nodes, on_link_scale, variables_of(params)
        self._tied: dict[int, Parameter] = {}
        self._leaves: dict[int, Expression] = {}  # of the Params that stand in no formula, but are learnt like them
        self._owners: dict[str, int] = {}

    def add(self, key: str, node: str, axes: tuple[Ref, ...], declared: Declared) -> None:
        if (variable := self._in_formulas.get(id(declared.tie))) is not None:
            declared = self._as_formula(key, node, declared, variable)
        if declared.formula is not None:
            self._add_formula(key, node, axes, declared)
            return
        identity, parameter = id(declared.tie or declared), self._parameter(key, node, declared, axes)
        if declared.bounds:
            self._add_variable(node, axes, declared, bounded(declared.name or key, parameter, declared.bounds))
            return
        parameter = _held(parameter, identity in self._on_link_scale)
        if declared.tie is not None:
            parameter = _tied(self._tied.setdefault(identity, parameter), parameter)
        if declared.name:
            self._claim(declared.name, identity)
            self.aliases.setdefault(declared.name, key)
        self._put(Slot(key, node, axes, parameter, declared.reads_zero, declared.by_row))

    def add_keyword(self, key: str, node: str, declared: Declared) -> None:
        """A parameter of a function edge. It has no closed-form step, so it is learnt as those of formulas are."""
        if not declared.learnt or declared.bounds or id(declared.tie) in self._in_formulas:
            self.add(key, node, (), declared)
        else:
            self._add_variable(node, (), declared, self._parameter(key, node, declared, ()))

    def add_durations(
        self, durations: Durations, params: Mapping[str, Declared], axes: tuple[Ref, ...], families: list[Family]
    ) -> None:
        """The chain's table, which has these `axes`, and the parameters of its visits; then what the engine reads."""
        name, before = durations.node.name, axes.index(durations.node.lag(1))
        table, guesses = f"{name}.table", durations.guesses()
        for key in (table, *durations.keys):
            declared, leading = params[key], axes if key == table else (Ref(name),)
            if declared.formula is not None or id(declared.tie) in self._in_formulas or declared.bounds:
                self.add(key, name, leading, declared)
                if key == table:
                    durations.with_no_return(self.slots[key].parameter, before)
                continue
            parameter = self._parameter(key, name, declared, leading)
            if key == table:
                parameter = durations.with_no_return(parameter, before)
            elif parameter.start is None:
                parameter = replace(parameter, start=np.broadcast_to(guesses[key], parameter.shape), is_guess=True)
            self._add_variable(name, leading, declared, parameter)
        formulas = {key: derived.formula for key in (table, *durations.keys) if (derived := self.slots[key].derived)}
        for family, formula in zip(families, durations.tables(formulas, before), strict=True):
            self._add_derived(family.name, family.parents, Derived(family.key("table"), formula, SIMPLEX), True)
        first = Derived(families[0].key("initial"), as_expression(np.arange(durations.longest) == 0), SIMPLEX)
        self._add_derived(families[0].name, (), first, True)

    def check_names(self) -> None:
        for name in self._owners.keys() & self.slots.keys():
            derived = self.slots[name].derived
            is_itself = derived is not None and derived.names == (name,) and str(derived.formula) == name
            if not is_itself and self.aliases.get(name) != name:
                raise GraphError(f"A Param is named {name!r}, which is the key of another value. Give it another name.")

    def _put(self, slot: Slot) -> None:
        if slot.key in self.slots:
            raise GraphError(f"Two parameters would share the key {slot.key!r}. Rename the node {slot.node!r}.")
        self.slots[slot.key] = slot

    def _claim(self, name: str, identity: int) -> None:
        if self._owners.setdefault(name, identity) != identity:
            raise GraphError(f"Two different Params are both named {name!r}. Use one in both places, or rename one.")

    def _as_formula(self, key: str, node: str, declared: Declared, variable: Variable) -> Declared:
        """A Param that stands alone here, and in a formula elsewhere."""
        leaf = Expression(variable, variable.value.shape)
        if declared.constraint.form:
            return declare_covariance(key, self._nodes[node].dim, leaf)
        return declare_formula(key, declared.constraint.unlinked, declared.tail, leaf)

    def _add_formula(self, key: str, node: str, axes: tuple[Ref, ...], declared: Declared) -> None:
        assert declared.formula is not None
        formula = declared.formula.with_variables(self._registered)
        own_axes = axes[1:] if declared.rows else axes  # the first picks the row
        places = self._broadcast(key, node, formula.places, repr(key), declared.tail, own_axes, key != f"{node}.table")
        derived = Derived(key, formula.taken(places), declared.constraint, declared.rows or {})
        if not declared.by_row:
            self._add_derived(node, axes, derived)
            return
        ones = np.broadcast_to(1.0, places.shape)
        placeholder = Parameter(key, declared.constraint, places.shape, ones, np.broadcast_to(False, places.shape))
        self._put(Slot(key, node, axes, placeholder, by_row=declared.by_row, derived=derived))

    def _registered(self, variable: Variable) -> Variable:
        variable = self._in_formulas[id(variable.source)]
        self._claim(name := str(variable.name), id(variable.source))
        if name not in self.variables:
            self.variables[name] = as_parameter(variable)
        return variable

    def _add_variable(self, node: str, axes: tuple[Ref, ...], declared: Declared, parameter: Parameter) -> None:
        """A value that is one Param and nothing else, but has no closed-form step."""
        assert parameter.start is not None
        identity, key = id(declared.tie or declared), parameter.key
        as_declared = replace(parameter, constraint=declared.constraint)
        _tied(self._tied.setdefault(identity, as_declared), as_declared)
        if identity not in self._leaves:
            self._claim(name := declared.name or key, identity)
            shape = declared.shown_shape(parameter.shape)
            self.variables[name] = replace(
                parameter,
                key=name,
                shape=shape,
                start=parameter.start.reshape(shape),
                free=parameter.free.reshape(shape),
            )
            self._leaves[identity] = Expression(Variable(declared.tie, name, parameter.start), shape)
            self.aliases[name] = key
        self._add_derived(
            node, axes, Derived(key, self._leaves[identity].reshaped(*parameter.shape), declared.constraint)
        )

    def _add_derived(self, node: str, axes: tuple[Ref, ...], derived: Derived, internal: bool = False) -> None:
        variables = [self.variables[name] for name in derived.names]
        start = derived.value({variable.key: np.asarray(variable.start) for variable in variables})
        start.flags.writeable, is_guess = False, any(variable.is_guess for variable in variables)
        fixed = np.broadcast_to(False, start.shape)
        parameter = Parameter(derived.key, derived.constraint, start.shape, start, fixed, is_guess=is_guess)
        self._put(Slot(derived.key, node, axes, parameter, derived=derived, internal=internal))

    def _broadcast(
        self,
        key: str,
        node: str,
        array: Array,
        what: str,
        tail: tuple[int, ...],
        axes: tuple[Ref, ...],
        may_repeat: bool,
    ) -> Array:
        """With its leading axes. If it `may_repeat`, it need have none."""
        lead, given = tuple(self._nodes[ref.name].dim for ref in axes), array.shape[: array.ndim - len(tail)]
        require_entries(key, node, lead + tail)
        fits = len(given) == len(lead) and all(size in (1, wanted) for size, wanted in zip(given, lead, strict=True))
        if array.shape[len(given) :] != tail or not (fits or (may_repeat and not given)):
            meaning = f"its leading axes are {listing(map(str, axes))}" if axes else "nothing gives it a leading axis"
            raise GraphError(f"{what} has shape {array.shape}, but must have shape {lead + tail}: {meaning}.")
        return np.broadcast_to(array, lead + tail)

    def _parameter(self, key: str, node: str, declared: Declared, axes: tuple[Ref, ...]) -> Parameter:
        tail, start = declared.tail, declared.value
        require_entries(key, node, shape := tuple(self._nodes[ref.name].dim for ref in axes) + tail)
        if start is not None:
            may_repeat = key != f"{node}.table" or bool(declared.by_row)
            start = self._broadcast(key, node, start, repr(key), tail, axes, may_repeat)
        free = np.broadcast_to(declared.learnt, shape)
        if declared.free is not None:
            mask = np.broadcast_to(declared.free, tail) if declared.free.ndim == 0 else declared.free
            free = self._broadcast(key, node, mask, f"The mask `free` of {key!r}", tail, axes, True)
            if declared.constraint.form == "full" and (free != transposed(free)).any():
                raise GraphError(f"The mask `free` of {key!r} must be symmetric, as a covariance is.")
        if declared.prior:
            declared.prior.check(key, shape)
        return Parameter(key, declared.constraint, shape, start, free, declared.prior)


def _held(parameter: Parameter, on_link_scale: bool) -> Parameter:
    """On the scale on which it is to be held, whichever it was given on."""
    given, natural, start = parameter.constraint, parameter.constraint.unlinked, parameter.start
    on_link_scale = on_link_scale and natural.may_overflow
    if on_link_scale == (given is not natural):
        return parameter
    if start is not None:
        start = np.broadcast_to(natural.link(start) if on_link_scale else natural.inverse_link(start), start.shape)
    return replace(parameter, constraint=OnLinkScale(natural) if on_link_scale else natural, start=start)


def _tied(first: Parameter, other: Parameter) -> Parameter:
    if (first.shape, first.constraint.unlinked) != (other.shape, other.constraint.unlinked):
        raise GraphError(
            f"One Param is used for {first.key!r} (a {first.constraint.noun}, shape {first.shape}) and for "
            f"{other.key!r} (a {other.constraint.noun}, shape {other.shape}). Tied parameters must be alike; use two "
            "Params."
        )
    return first
