"""Learnt parameters as one vector without units or bounds, for extrapolation and for numerical steps."""

from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from gmengine.arrays import Array, Ints, Mask, consecutive
from gmengine.families.covariances import at_floor
from gmengine.graph.structure import Structure, Values
from gmengine.learning.scales import ParameterScales
from gmengine.optimise.objective import ByDifferences, Evaluation, OutOfBounds
from gmengine.optimise.quasi_newton import QuasiNewton
from gmengine.parameters.bijections import Bijection, LowerTriangle, bijection_for


class Coordinates:
    """Covers the given entries of each parameter. Only real ones may be given fewer than their free entries, and the
    tables and rates that go `by_link`, whose zeros must be left out."""

    is_whitened = False

    def __init__(
        self, structure: Structure, entries: Mapping[str, Mask], scales: ParameterScales, by_link: Collection[str] = ()
    ) -> None:
        self._structure, self._scales = structure, scales
        self._bijections = {
            tie: bijection_for(
                structure.parameters[tie],
                mask,
                scales.unit_of(structure, tie),
                scales.floors.get(tie),
                tie in by_link,
            )
            for tie, mask in entries.items()
        }
        sizes = [int(bijection.entries.sum()) for bijection in self._bijections.values()]
        self._spans, self._size = dict(zip(entries, consecutive(sizes), strict=True)), sum(sizes)

    def __len__(self) -> int:
        return self._size

    def encode(self, values: Values) -> Array:
        return self._joined(lambda tie, bijection, _: bijection.encode(values[tie]))

    def decode(self, vector: Array, others: Values) -> dict[str, Array]:
        new = {}
        for tie, bijection in self._bijections.items():
            value = bijection.decode(vector[self._spans[tie]], others[tie])
            if not np.isfinite(value[bijection.entries]).all():
                raise OutOfBounds
            if bounds := self._scales.bounds.get(tie):
                constraint = bijection.parameter.constraint
                if (is_past := bijection.entries & ((link := constraint.link(value)) != np.clip(link, *bounds))).any():
                    value = np.where(
                        bijection.entries,
                        constraint.inverse_link(np.where(is_past, np.clip(link, *bounds), link)),
                        value,
                    )
            is_checked = isinstance(bijection, LowerTriangle) and bijection.floor is not None
            if is_checked and at_floor(self._structure.slots[tie], value, self._scales.floors[tie], margin=1.0).any():
                raise OutOfBounds
            new[tie] = value
        return self._structure.with_parameters(others, new)

    def pull_back(self, vector: Array, values: Values, gradient: Values) -> Array:
        """From a gradient by the parameters' links, at the `vector` that stands for `values`."""
        return self._joined(lambda tie, bijection, span: bijection.pull_back(vector[span], values[tie], gradient[tie]))

    def natural_step(self, vector: Array, gradient: Array, information: Values, rows: float) -> Array:
        return self._joined(
            lambda tie, bijection, span: bijection.natural_step(vector[span], gradient[span], information[tie], rows)
        )

    def step_between(self, vector: Array, values: Values, other: Values) -> Array:
        """From the `vector` that stands for `values`, whose square roots may be negative, towards `other`."""
        step = self.encode(other) - self.encode(values)
        for tie, bijection in self._bijections.items():
            if bijection.is_root:
                step[self._spans[tie]] *= vector[self._spans[tie]] / np.maximum(bijection.encode(values[tie]), 1e-300)
        return step

    def numbered(self, tie: str) -> tuple[Ints, Array] | None:
        """In a parameter's shape: each entry's coordinate or -1, and the change in the entry for a unit of it."""
        if (bijection := self._bijections.get(tie)) is None:
            return None
        places = np.full(bijection.entries.shape, -1)
        places[bijection.entries] = np.arange(self._size)[self._spans[tie]]
        return places, np.broadcast_to(bijection.unit, places.shape)

    def marks(self, masks: Mapping[str, Mask]) -> Mask:
        """The coordinates of these entries."""
        return self._joined(lambda tie, b, _: np.broadcast_to(masks.get(tie, False), b.entries.shape)[b.entries]) > 0

    def places(self, ties: Iterable[str]) -> Ints:
        return np.flatnonzero(self.marks({tie: np.ones((), bool) for tie in ties}))

    def entries_at(self, places: Ints) -> dict[str, Mask]:
        chosen = np.isin(np.arange(self._size), places)
        return {tie: b.in_shape(chosen[self._spans[tie]]) > 0 for tie, b in self._bijections.items()}

    def roots(self) -> Mask:
        """The coordinates that are square roots."""
        return self.marks({tie: np.array(bijection.is_root) for tie, bijection in self._bijections.items()})

    def log_spreads(self) -> Mask:
        """Those that are the logarithm of a standard deviation."""
        return self.marks({tie: bijection.log_spreads for tie, bijection in self._bijections.items()})

    def lone_spreads(self) -> Mask:
        """Those among them that have no covariances beside them."""
        alone = (tie for tie, b in self._bijections.items() if b.log_spreads.size == 1)
        return self.marks({tie: self._bijections[tie].log_spreads for tie in alone})

    def links(self) -> Mask:
        """Those that are the link of a value with a limit, such as a shape or a probability."""
        return self.marks(
            {
                tie: np.array(type(b) is Bijection and not b.parameter.constraint.is_real)
                for tie, b in self._bijections.items()
            }
        )

    def anchors(self, vector: Array) -> Mask:
        """The largest in each row of each table. A row is normalised, so with those held the rest still reach all."""
        masks = {}
        for tie, bijection in self._bijections.items():
            if bijection.parameter.constraint.sums_to_one:
                sizes = np.full(bijection.entries.shape, -1.0)
                sizes[bijection.entries] = np.abs(vector[self._spans[tie]])
                masks[tie] = np.arange(bijection.parameter.shape[-1]) == sizes.argmax(-1)[..., None]
        return self.marks(masks)

    def _joined(self, part: Callable[[str, Bijection, slice], Array]) -> Array:
        return np.concatenate([np.zeros(0), *(part(tie, b, self._spans[tie]) for tie, b in self._bijections.items())])


def ascend(
    function: Callable[[Values], float],
    coordinates: Coordinates,
    values: Values,
    steps: int,
    gradient: Callable[[Values], Values] | None = None,
) -> Values:
    """Up to `steps` of quasi-Newton. The `gradient` is by the links. The result is never worse than `values`."""

    def exact(vector: Array) -> Array:
        assert gradient is not None
        there = coordinates.decode(vector, values)
        return coordinates.pull_back(vector, there, gradient(there))

    objective = ByDifferences(lambda vector: function(coordinates.decode(vector, values)), exact if gradient else None)
    newton = QuasiNewton(objective, Evaluation(coordinates.encode(values), function(values)))
    newton.advance(steps, 0.0)
    return coordinates.decode(newton.here.vector, values) if len(newton.history) > 1 else values
