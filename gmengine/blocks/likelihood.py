"""`log_likelihood`, for data wherever they are."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gmengine.blocks.data import BlockData
from gmengine.blocks.slabs import Reader
from gmengine.blocks.sources import opened
from gmengine.graph.graph import Graph, structure_of
from gmengine.inference.engine import Impossible
from gmengine.inference.solution import Goal
from gmengine.inference.stationary import checked_values
from gmengine.nonlinear.unmixing import prepared
from gmengine.planning.methods import Choice
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.queries import infer
from gmengine.queries.solvers import by_first_method

_SAMPLE_ROWS = 100


def log_likelihood(
    graph: Graph,
    data: Any,
    *,
    method: str = "exact",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
    tuning: Tuning | None = None,
    client: Any = None,
) -> float:
    """The log probability or density of the data, or an approximate method's figure for it; `-inf` if impossible.

    As in `fit`, the data may be of any size, on disk, or on the workers of a Dask `client`.
    """
    request, structure = Request(method, seed, memory_limit, groups, tuning), structure_of(graph)
    infer.require_likelihood(method)
    structure.values()  # a missing value is reported before any fault in the data
    found = opened(Reader(structure, sequence), data, None, client, {})
    if found.store is None:
        options: dict[str, Any] = {"seed": seed, "memory_limit": memory_limit, "groups": groups, "tuning": tuning}
        return infer.log_likelihood(graph, found.whole, method=method, sequence=sequence, **options)
    blocks = BlockData.of(found.store, _SAMPLE_ROWS, found.block_rows, with_sums=False)
    blocks = blocks.under(prepared(blocks.outline, method).structure)
    question, values = blocks.question(request, learning=False), checked_values(blocks.structure)

    def work(choice: Choice) -> float:
        return infer.density_of(blocks.solver(question, choice).run(values, Goal.LIKELIHOOD))

    try:
        return by_first_method(question, work)[1]
    except Impossible:
        return -np.inf
