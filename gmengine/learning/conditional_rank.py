"""How many directions in the parameters change the distribution of the targets, given the other nodes.

The conditional gradient has no part along a direction that changes nothing, whatever the targets are. So the count is
the rank of its values on many small data sets. Their targets are random: those that the graph expects can be predicted
so surely that their gradient is lost in rounding.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Column, Evidence
from gmengine.errors import TooLargeError
from gmengine.graph.structure import Values
from gmengine.inference.engine import Impossible
from gmengine.learning.ascent import REJECTED
from gmengine.learning.em import Climb
from gmengine.learning.identification import free_entries
from gmengine.learning.maximise import Maximiser
from gmengine.learning.uncertainty import MAX_UNCERTAIN_PARAMETERS

_SPARE_DATA_SETS = 8
_ROWS = 60  # the least in a data set, where there are as many
_PASSES = 3  # over all the rows, so that what is rare counts too
_SHAKES = (0.05, 0.01, 0.001)
_NO_EFFECT, _NO_EFFECT_WITHOUT_NOISE = 1e-7, 1e-5


def conditional_rank(
    evidence: Evidence,
    given: Collection[str],
    maximiser: Maximiser,
    start: Values,
    climb_on: Callable[[Evidence, Values], Climb],
) -> int:
    """`start` holds values with nothing special about them."""
    structure, random = evidence.structure, np.random.default_rng(0)
    if (count := free_entries(structure)) > MAX_UNCERTAIN_PARAMETERS:
        raise TooLargeError(
            f"The parameters that a conditional likelihood identifies are counted among up to "
            f"{MAX_UNCERTAIN_PARAMETERS:,}, not {count:,}. Compare such fits on held-out data."
        )
    if not count:
        return 0
    coordinates = maximiser.coordinates({tie: slots[0].free for tie, slots in structure.ties.items()})
    vector, gradients, wanted = coordinates.encode(start), [], count + _SPARE_DATA_SETS
    shake = random.standard_normal(len(vector)) * np.where(coordinates.roots(), vector, 1.0)
    for size in _SHAKES:  # the first that is within every bound
        with suppress(*REJECTED):
            values = coordinates.decode(vector + size * shake, start)
            climb_on(evidence, values)
            break
    else:
        values = start
    vector = coordinates.encode(values)
    for rows in islice(_data_sets(evidence, wanted, random), wanted):
        try:
            climb = climb_on(_with_random_targets(rows, given, maximiser.spreads, random), values)
        except Impossible:
            climb = climb_on(rows, values)
        gradients.append(climb.gradient(vector, climb.point) - climb.prior_gradient(vector, values))
    sizes = np.linalg.svd(np.array(gradients) / (np.linalg.norm(gradients, axis=0) + 1e-3), compute_uv=False)
    noise = _NO_EFFECT_WITHOUT_NOISE if climb.pinned(climb.point) else _NO_EFFECT
    return min(count, int((sizes > noise * max(sizes[0], 1.0)).sum()))


def _data_sets(evidence: Evidence, wanted: int, random: np.random.Generator) -> Iterator[Evidence]:
    """Rows, or sequences from their first rows, dealt out at random again and again."""
    units = evidence.units()
    each = max(_ROWS * units.sequences // units.rows, _PASSES * units.sequences // wanted + 1)
    while True:
        for chosen in np.array_split(random.permutation(units.sequences), max(units.sequences // each, 1)):
            rows = evidence.units_at(chosen)
            yield replace(rows, seen={name: own for name, own in rows.seen.items() if not own.mask().all()})


def _with_random_targets(
    rows: Evidence, given: Collection[str], spreads: Mapping[str, Array], random: np.random.Generator
) -> Evidence:
    columns = {}
    for name, column in rows.seen.items():
        node, shape = rows.structure.nodes[name], column.values.shape
        if name in given or node.kind == "input":
            continue
        if node.per_sequence:
            drawn = random.integers(node.dim, size=rows.sequences)[rows.sequence_of]
        elif node.discrete:
            drawn = random.integers(node.dim, size=shape)
        elif node.kind == "poisson":
            drawn = random.poisson(column.values + 1).astype(float)
        else:
            drawn = column.values + spreads[name] * random.standard_normal(shape)
        columns[name] = Column(drawn * ~column.mask(), column.gaps)
    return rows.with_columns(columns)
