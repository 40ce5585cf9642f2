"""From the data given to `fit` to its rows: whole, compressed, or in blocks."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gmengine.analysis.identification import free_entries
from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.data.sources.opening import Opened, opened, width_of
from gmengine.data.sources.slabs import Reader
from gmengine.data.weights import Moments, split_weights, with_weights
from gmengine.errors import DataError, DataWarning, TooLargeError
from gmengine.fitting.folding import folded
from gmengine.fitting.options import FitOptions
from gmengine.graph.structure import Structure
from gmengine.host.silence import silenced
from gmengine.inference.blocks.data import BlockData
from gmengine.inference.exact.change_of_variables import prepared
from gmengine.learning.rows import Rows
from gmengine.planning.cost import FLOAT, estimate
from gmengine.planning.methods import InferenceProblem, MethodChoice
from gmengine.planning.request import Request

_CHECKED_ROWS = 500  # where no start is to be chosen
_SAMPLE_ROWS = (20_000, 250_000)  # from and to
_ROWS_FOR_A_PARAMETER = 10
_UNCUT_BYTES, _UNCUT_ROWS = 250e6, 2_000_000


def read_rows(
    structure: Structure,
    data: Any,
    options: FitOptions,
    *,
    sequence: Hashable | None,
    weights: Any,
    given: Any,
    client: Any,
) -> Rows:
    request = options.request
    hard = options.hard
    has_start = structure.has_all_starts and options.restarts in ("auto", 0, 1)
    needs_whole = {"given=": given, "blocks=": options.blocks}  # the options that data in blocks cannot serve
    if isinstance(data, Evidence):  # from a refit
        return Rows.of(replace(data, structure=structure))
    if isinstance(data, Moments):
        if weights is not None:
            raise DataError("Moments have no rows to weigh. Leave `weights` out.")
        return Rows.of(_whole(structure, *data.as_rows(), sequence))
    reader = Reader(structure, sequence, weights if isinstance(weights, str) else None)
    found = opened(reader, data, None if reader.weights else weights, client, needs_whole)
    if found.store is None:
        return Rows.of(_whole(structure, found.whole, weights, sequence))
    whole = None if found.whole is None else partial(_whole, structure, found.whole, weights, sequence)
    if not hard and (fewer := folded(found.store, request)):
        return replace(Rows.of(fewer), reread=whole)
    blocks = BlockData.of(found.store, _sample_rows(structure, found, has_start), found.block_rows)
    if whole and client is None and _is_best_whole(blocks, request, hard, has_start):
        return Rows.of(whole())
    return Rows(blocks.outline, blocks.survey.informative, blocks=blocks, reread=whole)


def _whole(structure: Structure, data: Any, weights: Any, sequence: Hashable | None) -> Evidence:
    data, weights = split_weights(data, weights)
    with silenced(DataWarning):  # it is among the fit's own warnings
        evidence = read_evidence(structure, data, sequence)
    return evidence if weights is None else with_weights(evidence, weights)


def _sample_rows(structure: Structure, found: Opened, has_start: bool) -> int:
    """Small data in memory are their own sample, so a fit chooses the same start with a cluster as without."""
    if has_start:
        return _CHECKED_ROWS
    return (
        _SAMPLE_ROWS[1]
        if found.is_small
        else int(np.clip(_ROWS_FOR_A_PARAMETER * free_entries(structure), *_SAMPLE_ROWS))
    )


def _is_best_whole(blocks: BlockData, request: Request, hard: bool, has_start: bool) -> bool:
    """An iterative method is much faster where it can go on from its last answer for every row. An exact one is
    somewhat faster, so blocks must make up for that: by a search on their sample, or by saving much memory."""
    blocks = blocks.under(prepared(blocks.outline, request.method).structure)
    is_exact = not is_iterative(blocks.problem(request, hard).choice())
    if is_exact and not (has_start and blocks.rows <= _UNCUT_ROWS):
        return False
    visibility = replace(blocks.survey.visibility, rows=blocks.rows, sequences=len(blocks.store.source.starts) - 1)
    with suppress(TooLargeError):
        choice = InferenceProblem(blocks.structure, visibility, request, learning=True).choice()
        if not is_exact:
            return True
        size = estimate(choice.plan).memory + FLOAT * blocks.rows * width_of(blocks.structure)
        return not is_iterative(choice) and size <= _UNCUT_BYTES
    return False


def is_iterative(choice: MethodChoice) -> bool:
    return not choice.by_exact_engine or choice.provenance.stand_in == "sigma_points"
