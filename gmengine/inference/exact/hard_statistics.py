"""The E step of Viterbi training and of k-means, in one pass: the best path takes the place of the posterior."""

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Column
from gmengine.families.gaussian import Detail
from gmengine.graph.structure import Values
from gmengine.inference.complete_data import complete_statistics
from gmengine.inference.exact.engine import Densities, Engine
from gmengine.inference.solution import Solution
from gmengine.inference.statistics import Statistics


class HardStatistics(Solution):
    """It has an objective and statistics, and no marginals."""

    @staticmethod
    def suits(engine: Engine) -> bool:
        is_plain = not (engine.collapsed or engine.messages_in or engine.evidence.history)
        return is_plain and not any(part.pasts for part in engine.discrete)

    def __init__(self, engine: Engine, values: Values) -> None:
        self.plan, self._evidence, self._values = engine.plan, engine.evidence, values
        self._densities = Densities(engine, values, keep=True)
        self._best, scores = engine.best_path(values, self._densities)
        for run in self._densities.runs:
            if not (run.engine.part.boundary or run.engine.part.families[0].is_generalised):
                run.add_log_densities(scores[:, None])
        self._weights = np.ones(len(scores)) if engine.evidence.weights is None else engine.evidence.weights
        self._objective = float(self._weights @ scores)

    @property
    def objective(self) -> float:
        return self._objective

    def statistics(self) -> Statistics:
        structure, evidence, rows = self.plan.structure, self._evidence, self._evidence.rows
        paths = {ref.name: Column(np.ascontiguousarray(path), None) for ref, path in self._best.items() if not ref.lag}
        tables, complete = [f for f in self.plan.families if f.is_table], evidence.with_columns(paths)
        statistics = complete_statistics(tables, complete, complete, self._values)
        for run in self._densities.runs:
            boundary, chosen = run.engine.part.boundary, np.zeros(rows, np.int64)
            for ref, size in zip(boundary, structure.sizes(boundary), strict=True):
                chosen = chosen * size + self._best[ref]
            posterior = np.zeros((rows, structure.configurations(boundary)))
            posterior[np.arange(rows), chosen] = self._weights
            run.add_statistics(posterior, statistics)
        return statistics

    def probabilities(self, name: str) -> Array:
        raise NotImplementedError

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        raise NotImplementedError
