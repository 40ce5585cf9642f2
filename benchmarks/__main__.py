"""Time gmengine beside its peers, check that their answers agree, and print a Markdown table.

benchmarks/timing.py states the method. The exit status is 1 if any answers disagree.
"""

import argparse
import os
import platform
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NamedTuple

from benchmarks.factorial import factorial_race
from benchmarks.factors import factor_race
from benchmarks.mixtures import hmm_race, mixture_race
from benchmarks.smoothing import smoother_race
from benchmarks.timing import Race, run_race
from benchmarks.unmixing import unmixing_race


class Row(NamedTuple):
    work: str
    race: Callable[[int], Race]
    rows: int
    target: int  # the least speed-up over the fastest peer
    fewest_rows: int = 100  # under --scale: with fewer, a fit degenerates


def _hmm(states: int, rows: int, target: int) -> Row:
    work = f"HMM EM iteration, {states} states, 4-D"
    return Row(work, partial(hmm_race, states=states, dim=4), rows, target, 100 * states)


def _smoother(latent: int, dim: int, rows: int, missing: float, target: int) -> Row:
    work = f"Smoother, {latent} hidden, {dim} observed" + (f", {missing:.0%} missing" if missing else "")
    return Row(work, partial(smoother_race, latent=latent, dim=dim, missing=missing), rows, target)


ROWS = {
    "hmm-8": _hmm(8, 100_000, target=3),
    "hmm-64": _hmm(64, 20_000, target=3),
    "factorial": Row(
        "Factorial HMM exact EM iteration, 6 chains of 3 states, 6-D",
        partial(factorial_race, chains=6, states=3, dim=6),
        2000,
        target=50,
        fewest_rows=200,
    ),
    "mixture": Row(
        "Mixture EM iteration, 16 components, 16-D", partial(mixture_race, states=16, dim=16), 200_000, 3, 4000
    ),
    "fa": Row("FA fit, 5 factors, 50-D", partial(factor_race, dim=50, latent=5), 100_000, 20),
    "ica": Row("Classic ICA fit, 16 sources", partial(unmixing_race, dim=16), 50_000, 1, 2000),
    "smoother": _smoother(4, 8, 100_000, 0, target=15),
    "smoother-gaps": _smoother(4, 8, 100_000, 0.1, target=5),
    "wide": _smoother(10, 100, 10_000, 0, target=30),
    "wide-gaps": _smoother(10, 100, 10_000, 0.1, target=6),
}
HEADINGS = ["name", "work", "gmengine", "by hand", "fastest peer", "its time", "ratio", "target", "difference"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}; all unless given")
    parser.add_argument("--repeats", type=int, default=3, help="keep the best of this many timings (default 3)")
    parser.add_argument("--scale", type=float, default=1, help="multiply the rows of data by this, for a quick trial")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if options.repeats < 1 or not options.scale > 0:
        parser.error("--repeats and --scale must be positive")
    warnings.filterwarnings("ignore", message=".*converge")  # fits of a fixed length stop early on purpose

    table, agreed = [HEADINGS, ["---"] * len(HEADINGS)], True
    for name in options.names or ROWS:
        rows = max(round(ROWS[name].rows * options.scale), ROWS[name].fewest_rows)
        cells, agrees = _measure(name, rows, options.repeats)
        table.append(cells)
        agreed &= agrees
    print("\n".join(f"| {' | '.join(cells)} |" for cells in table))
    print(f"\nBest of {options.repeats}, in float64, after compilation. The difference is the largest between")
    print(f"gmengine's answer and any other, relative to the answer's size.\n\n{_setting()}")
    return 0 if agreed else 1


def _measure(name: str, rows: int, repeats: int) -> tuple[list[str], bool]:
    row = ROWS[name]
    print(f"{name}: {row.work}, {rows:,} rows", file=sys.stderr)
    race = row.race(rows)
    seconds, distances = run_race(race, repeats)
    for contender, taken in seconds.items():
        print(f"  {contender:36}{_duration(taken):>12}   difference {distances[contender]:.0e}", file=sys.stderr)
    wrong = [each.name for each in race.contenders if not distances[each.name] <= each.tolerance]
    peer = min((each.name for each in race.peers), key=seconds.__getitem__)
    ours = seconds[race.template.name]
    ratio = seconds[peer] / ours
    cells = [
        name,
        f"{row.work}, {rows:,} rows",
        _duration(ours),
        _duration(seconds[race.by_hand.name]),
        peer,
        _duration(seconds[peer]),
        f"**{ratio:.1f}×**",
        f"{row.target}×" + (" (other size)" if rows != row.rows else " met" if ratio >= row.target else " MISSED"),
        f"{max(distances.values()):.0e}" + (f" DISAGREES with {', '.join(wrong)}" if wrong else ""),
    ]
    return cells, not wrong


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:,.1f} ms"


def _setting() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = model[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    software = [f"Python {platform.python_version()}"]
    for package in (
        "gmengine",
        "numpy",
        "numba",
        "hmmlearn",
        "dynamax",
        "jax",
        "scikit-learn",
        "statsmodels",
        "python-picard",
    ):
        with suppress(PackageNotFoundError):
            software.append(f"{package} {version(package)}")
    return f"Hardware: {processor}, {cores} cores, {platform.system()}. Software: {', '.join(software)}."


if __name__ == "__main__":
    sys.exit(main())
