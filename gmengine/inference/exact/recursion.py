"""One row of a Gaussian chain as a linear map of that row's values, found once and used for row after row.

The values are treated as variables that are never eliminated, so the gains on them are the map.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, consecutive
from gmengine.data.evidence import Evidence
from gmengine.families.cases import Cases
from gmengine.families.gaussian import GaussianFactor
from gmengine.families.gaussian_cases import GaussianCases
from gmengine.families.regression import Regression
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.kernels.gaussian_sweep import DONE, Beliefs, filter_forward
from gmengine.potentials.gaussian import NoDensity, Potential, eliminate
from gmengine.potentials.gaussian_chain import NO_EFFECTS, ChainBelief, Steps, empty_trace

_ONE_ROW = np.array([0, 1])
_NO_TRACE = empty_trace(0, 0)


class RowEquations:
    """The families' potentials in one row, over every entry of its nodes, the interface before it, and the number 1."""

    def __init__(self, row: Evidence, values: Values, interface: tuple[Ref, ...], given: list[str]) -> None:
        """`row` is any that is past the first rows, of a graph that has only Gaussian nodes and inputs. A row's values
        are those of `given`, end to end."""
        structure, incoming, log_scale = row.structure, [ref.earlier() for ref in interface], np.zeros(1)
        refs = (*map(Ref, structure.nodes), *incoming)
        spans = consecutive([*structure.sizes(refs), 1])
        columns, self._one = dict(zip(refs, spans, strict=False)), spans[-1].start

        def entries(refs: Iterable[Ref]) -> Ints:
            return np.array([i for ref in refs for i in range(columns[ref].start, columns[ref].stop)], np.int64)

        equations, exact = [], []
        for family in (family for family in structure.families.values() if family.node.kind != "input"):
            cases = GaussianCases(regression := Regression(structure, family), Cases(row, slice(None)), hidden=refs)
            potential = GaussianFactor(cases, regression.variants(values)).potential(log_scale, keep_zeros=True)
            assert potential.constants is not None  # nothing is known, so no target varies
            equations.append(np.zeros((family.node.dim, self._one + 1)))
            equations[-1][:, entries(cases.scope)], equations[-1][:, -1] = potential.matrix[0], -potential.constants[0]
            exact.append(potential.exact[0])
        self._matrix, self._exact, self._log_scale = np.vstack(equations), np.concatenate(exact), log_scale.item()
        self._fresh, self._incoming = entries(ref for ref in interface if not ref.lag), entries(incoming)
        self._copies = entries(ref for ref in interface if ref.lag) - self._incoming[0]
        self._given = entries(map(Ref, given))

    def recursion(self, present: Mask) -> "Recursion | None":
        """For rows that have these values. None where zero noise makes some of them exact."""
        kept = np.concatenate([self._fresh, self._incoming, self._given[present], [self._one]])
        others, log_scale = np.setdiff1d(np.arange(self._one), kept), np.array([self._log_scale])
        matrix, k = self._matrix[None][:, :, np.append(others, kept)], len(self._incoming)
        rest = Potential(matrix, self._exact[None], np.zeros((1, len(self._exact))), Groups.one(1))
        for frontal in (len(others), len(self._fresh)):
            try:
                given, rest = eliminate(rest, frontal, log_scale, keep_zeros=True)
            except NoDensity:
                return None
            if given.flat.any():
                return None
        if rest.exact.any():
            return None
        # Rows of `rest` are triangular: the first k are the evidence on the interface, and the others the misfit.
        maps = np.vstack([-rest.matrix[0, :, k:], given.gain[0, :, k:]])
        before = Potential(rest.matrix[:, :k, :k].copy(), rest.exact[:, :k].copy(), rest.targets, rest.patterns)
        steps = Steps(replace(given, gain=given.gain[:, :, :k].copy()), before, np.zeros((0, 0, 0)), self._copies)
        return Recursion(maps, float(log_scale[0]), steps)


class Recursion:
    """It works in arrays of its own that share memory, so it must not be copied."""

    def __init__(self, maps: Array, log_scale: float, steps: Steps) -> None:
        """`maps` takes a row's values and a 1 to its targets, its misfits and its offset."""
        _, fresh, size = steps.conditional.gain.shape
        self._maps, self._log_scale = np.ascontiguousarray(maps), log_scale
        self._row, self._mapped, self._log_evidence = np.ones(maps.shape[1]), np.empty(len(maps)), np.zeros(1)
        self._misfit = self._mapped[size:-fresh]
        targets = self._mapped[None, :size]
        offset = self._mapped[None, -fresh:]
        given, evidence = replace(steps.conditional, offset=offset), replace(steps.evidence, targets=targets)
        self._transitions = replace(steps, conditional=given, evidence=evidence).transitions()

    def advance(self, before: ChainBelief, values: Array) -> tuple[ChainBelief, float] | None:
        """The message after a row, and that row's log-likelihood, unless precision is lost. Nothing is flat."""
        self._row[:-1], self._log_evidence[0] = values, self._log_scale
        self._maps.dot(self._row, self._mapped)
        after = Beliefs(before.mean.copy(), before.factor.copy(), before.flat)
        if (
            filter_forward(_ONE_ROW, self._transitions, after, self._log_evidence, _NO_TRACE, NO_EFFECTS, 0.0)[0]
            != DONE
        ):
            return None
        misfit = math.hypot(*self._misfit.tolist())
        return ChainBelief(*after), self._log_evidence.item() - misfit * misfit / 2
