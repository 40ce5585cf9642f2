"""One run of plain EM, timed and scored in the same way for every learner."""

import argparse
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

import gmengine as gm

Sequences = Sequence[np.ndarray]  # each (rows, dim)

TOLERANCE = 1e-5  # nats for each row
TIMINGS = ("iterations", "ms an iteration", "s a fit")


@dataclass(frozen=True)
class Run:
    train: float  # the exact log-likelihood, in bits for each row
    test: float
    seconds: float  # of processor time, for the whole fit
    iteration_seconds: np.ndarray  # for each iteration after the first
    at_floor: bool  # a variance collapsed, so the likelihoods mean little


def learn(graph: gm.Graph, method: str, train: Sequences, test: Sequences, seed: int, max_iter: int) -> Run:
    """From one start. Under "structured" and "gibbs" each chain is a group by itself."""
    clock = [time.process_time()]
    with warnings.catch_warnings(action="ignore", category=gm.FitWarning):
        fit = gm.fit(
            graph,
            train,
            method=method,
            groups=[] if method in ("structured", "gibbs") else None,
            max_iter=max_iter,
            tol=TOLERANCE,
            restarts=1,
            accelerate=False,
            seed=seed,
            callback=lambda _: clock.append(time.process_time()),
        )
    seconds = time.process_time() - clock[0]
    at_floor = any("floor" in warning for warning in fit.warnings)
    return Run(bits(fit.graph, train), bits(fit.graph, test), seconds, np.diff(clock[1:]), at_floor)


def timings(runs: Sequence[Run]) -> list[str]:
    """Medians, under `TIMINGS`. That of an iteration is over all the runs' iterations together."""
    each = np.concatenate([run.iteration_seconds for run in runs])
    iterations, seconds = np.median([(len(run.iteration_seconds) + 1, run.seconds) for run in runs], axis=0)
    return [f"{iterations:.0f}", f"{1000 * np.median(each):.1f}" if len(each) else "", f"{seconds:.2f}"]


def bits(graph: gm.Graph, data: Sequences) -> float:
    return gm.log_likelihood(graph, data) / np.log(2) / sum(map(len, data))


def spread(values: Sequence[float]) -> str:
    """The mean and the standard deviation."""
    return f"{np.mean(values):.2f}" + (f" ± {np.std(values, ddof=1):.2f}" if len(values) > 1 else "")


def print_row(cells: Iterable[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_headings(*headings: str) -> None:
    print_row(headings)
    print_row(["---"] * len(headings))


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def size(text: str) -> tuple[int, int]:
    if text.count("x") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not CHAINSxSTATES, as in 3x2")
    chains, states = text.split("x")
    return count(chains), count(states)
