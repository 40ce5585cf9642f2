"""`gmengine compile`: fill the cache of kernels ahead of time, by running a little of each kind of work."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from rich.console import Console
from rich.progress import track

import gmengine as gm
from gmengine.graph.graph import structure_of
from gmengine.host.silence import silenced

_FEW, _MANY = 200, 20_000  # rows; many take other kernels


def compile_kernels() -> None:
    """Compile the engine's kernels now, so that no later run waits for them. It takes a few minutes."""
    from joblib import Parallel, delayed

    jobs = _jobs()
    done = Parallel(min(gm.get_threads(), len(jobs)), return_as="generator_unordered")(delayed(job)() for job in jobs)
    for _ in track(done, "Compiling", len(jobs), console=Console(stderr=True), transient=True):
        pass
    print("The kernels are compiled, and cached for this machine.")


def _jobs() -> list[Callable[[], None]]:
    """Each needs mostly kernels of its own, so they can go side by side."""
    templates, parts = gm.templates, gm.parts
    return [
        partial(_exercise, [templates.lds(3, 2), (parts.trend() + parts.seasonal(4)).graph()], (_FEW, _MANY)),
        partial(_exercise, [templates.hmm(3, 2), templates.mog(3, 2), templates.vq(3, 2)], (_FEW, _MANY)),
        partial(_exercise, [templates.switching_lds(3, 2, 2)], (_FEW,)),
        partial(_exercise, [templates.fa(20, 2), templates.pca(3, 2), templates.ica(3)], (_FEW, _MANY)),
    ]


def _exercise(graphs: list[gm.Graph], sizes: tuple[int, ...]) -> None:
    random = np.random.default_rng(0)
    for graph, rows in product(graphs, sizes):
        y = random.laplace(size=(rows, graph["y"].dim))
        with silenced():
            fitted = gm.fit(graph, y, max_iter=4, restarts=1).graph
            gm.sample(fitted, 5, initial=_zeros_for_flat(fitted))
            for data in (y, np.where(random.random(y.shape) < 0.1, np.nan, y)) if graph["y"].dim > 1 else (y,):
                gm.infer(fitted, data).to_frame()
            gm.decode(fitted, y, method="auto")
            gm.forecast(fitted, y, 2).to_frame()


def _zeros_for_flat(graph: gm.Graph) -> dict[str, float]:
    return {name: 0.0 for name, family in structure_of(graph).families.items() if family.initial == "diffuse"}
