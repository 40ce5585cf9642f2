"""How often a default fit reaches the best optimum that a peer finds in many thorough restarts.

A run counts if its log-likelihood is within 0.05 of that, or above it, and no variance has collapsed. Times are the
median CPU seconds of one default fit. statsmodels has no seed, so its default runs once.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable

import numpy as np

import gmengine as gm
from benchmarks.optimum_problems import PROBLEMS, Problem
from benchmarks.planted import PLANTED, Planted

WITHIN = 0.05
NAMES = [*PROBLEMS, *PLANTED]
HEADINGS = ["data and model", "peer", "its best", "gmengine's best", "gmengine", "time", "peer's default", "its time"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.optima", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="ROW", help=f"{', '.join(NAMES)}; all unless given")
    parser.add_argument("--restarts", type=int, default=100, help="of the peer (default 100)")
    parser.add_argument("--seeds", type=int, default=20, help="default fits of each (default 20)")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(NAMES)}")
    logging.disable(logging.WARNING)
    print(f"| {' | '.join(HEADINGS)} |\n|{' --- |' * len(HEADINGS)}")
    hits = []
    for name in options.names or NAMES:
        with warnings.catch_warnings(action="ignore"):
            if name in PLANTED:
                cells, reached = _measure_planted(PLANTED[name][0], PLANTED[name][1](), options.seeds)
            else:
                cells, reached = _measure(PROBLEMS[name](), options.restarts, options.seeds)
        hits.append(reached)
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\ngmengine reached it in {np.mean(hits):.1%} of {len(hits) * options.seeds} runs. The target is 99%.")


def default_fit(problem: Problem, seed: int) -> float:
    fit = gm.fit(problem.graph, problem.data, seed=seed)
    return -np.inf if any("degenerate" in note for note in fit.warnings) else fit.log_likelihood


def _measure(problem: Problem, restarts: int, seeds: int) -> tuple[list[str], float]:
    best = _runs(lambda seed: problem.peer(seed, False), restarts)[0].max()
    theirs, their_time = _runs(
        lambda seed: problem.peer(seed, True), 1 if problem.peer_name == "statsmodels" else seeds
    )
    ours, our_time = _runs(lambda seed: default_fit(problem, seed), seeds)
    reached, default = np.mean(ours >= best - WITHIN), np.mean(theirs >= best - WITHIN)
    figures = [f"{best:.2f}", f"{ours.max():.2f}", f"**{reached:.0%}**", f"{our_time:.2f} s", f"{default:.0%}"]
    return [problem.what, problem.peer_name, *figures, f"{their_time:.3f} s"], float(reached)


def _measure_planted(what: str, planted: Planted, seeds: int) -> tuple[list[str], float]:
    graph, truth, data = planted
    best = gm.fit(truth, data).log_likelihood
    ours, our_time = _runs(lambda seed: gm.fit(graph, data, seed=seed).log_likelihood, seeds)
    reached = np.mean(ours >= best - WITHIN)
    figures = [f"{best:.2f}", f"{ours.max():.2f}", f"**{reached:.0%}**", f"{our_time:.2f} s", "", ""]
    return [what, "a fit from the truth", *figures], float(reached)


def _runs(run: Callable[[int], float], count: int) -> tuple[np.ndarray, float]:
    heights, times = [], []
    for seed in range(count):
        start = time.process_time()
        try:
            heights.append(run(seed))
        except (ValueError, np.linalg.LinAlgError):  # a run that fails has not reached it
            heights.append(-np.inf)
        times.append(time.process_time() - start)
    return np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf), float(np.median(times))


if __name__ == "__main__":
    main()
