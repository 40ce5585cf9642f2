"""Time gmengine beside its peers, check that their answers agree, and print a Markdown table.

benchmarks/timing.py states the method, and benchmarks/limits.py the machine's limits. The exit status is 1 if any
answers disagree.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import whole_fits
from benchmarks.distributions import emission_race, regression_race
from benchmarks.dynamics import dynamics_race
from benchmarks.effects import mixed_race, volatility_race, wheeze_race
from benchmarks.factorial import factorial_race
from benchmarks.factors import factor_race
from benchmarks.formulas import airline_race, disease_race
from benchmarks.grid import grid_race
from benchmarks.limits import Limits, measure_limits
from benchmarks.many import backtest_race, each_race
from benchmarks.mixtures import hmm_race, mixture_race, sequences_race, small_race, viterbi_race
from benchmarks.networks import network_race
from benchmarks.report import duration, markdown, setting
from benchmarks.smoothing import smoother_race
from benchmarks.streaming import stream_race
from benchmarks.timing import Race, Unavailable, run_race
from benchmarks.unmixing import unmixing_race

HEADINGS = [
    *("name", "work", "gmengine", "by hand", "fastest peer", "its time", "ratio", "target", "difference"),
    "distance from the machine's limit",
]


class Row(NamedTuple):
    work: str
    race: Callable[[int], Race]
    size: int
    target: float  # the least speed-up over the fastest peer
    least_size: int = 100  # under --scale: with less, a fit degenerates
    unit: str = "row"


def table_of_work(networks: Path, tables: Path) -> dict[str, Row]:
    def hmm(work: str, race: Callable[..., Race], states: int, rows: int, target: float) -> Row:
        return Row(f"{work}, {states} states, 4-D", partial(race, states=states, dim=4), rows, target, 100 * states)

    def linear(work: str, race: Callable[..., Race], latent: int, dim: int, rows: int, target: int) -> Row:
        return Row(f"{work}, {latent} hidden, {dim} observed", partial(race, latent=latent, dim=dim), rows, target)

    def network(name: str, cases: int, target: int) -> Row:
        race = partial(network_race, folder=networks, name=name)
        return Row(f"All marginals of `{name}`, given half the leaves", race, cases, target, min(cases, 2), "case")

    def regression(name: str, law: str) -> Row:
        return Row(
            f"{name} regression, 10 inputs", partial(regression_race, inputs=10, distribution=law), 10**6, 1, 2000
        )

    def disease(kind: str) -> Row:
        return on_file(f"Continuous-time chain, {kind}", "cav", partial(disease_race, kind=kind), 2846, target=5)

    def on_file(work: str, name: str, race: Callable[..., Race], rows: int, target: float) -> Row:
        return Row(f"{work}, `{name}.csv`", partial(race, folder=tables), rows, target, rows)

    def emission(name: str, law: str, target: float) -> Row:
        return hmm(f"{name} HMM EM iteration", partial(emission_race, distribution=law), 8, 100_000, target)

    gappy = "Smoother with 10% missing", partial(smoother_race, missing=0.1)
    factorial = partial(factorial_race, chains=6, states=3, dim=6)
    mixture = partial(mixture_race, states=16, dim=16)
    sequences = partial(sequences_race, length=20, states=8, dim=4)
    return {
        "hmm-8": hmm("HMM EM iteration", hmm_race, 8, 100_000, target=8),
        "hmm-64": hmm("HMM EM iteration", hmm_race, 64, 20_000, target=8),
        "factorial": Row("Factorial HMM exact EM iteration, 6 chains of 3 states, 6-D", factorial, 2000, 50, 200),
        "mixture": Row("Mixture EM iteration, 16 components, 16-D", mixture, 200_000, 8, 4000),
        "fa": Row("FA fit, 5 factors, 50-D", partial(factor_race, dim=50, latent=5), 100_000, 80),
        "ica": Row("Classic ICA fit, 16 sources", partial(unmixing_race, dim=16), 50_000, 1, 2000),
        "smoother": linear("Smoother", smoother_race, 4, 8, 100_000, target=40),
        "smoother-gaps": linear(*gappy, 4, 8, 100_000, target=15),
        "wide": linear("Smoother", smoother_race, 10, 100, 10_000, target=40),
        "wide-gaps": linear(*gappy, 10, 100, 10_000, target=25),
        "lds": linear("LDS EM iteration", dynamics_race, 4, 8, 100_000, target=20),
        "viterbi-8": hmm("Viterbi", viterbi_race, 8, 100_000, target=3),
        "viterbi-64": hmm("Viterbi", viterbi_race, 64, 20_000, target=3),
        "sequences": Row("HMM EM iteration, 8 states, 4-D, 20 rows a sequence", sequences, 10_000, 8, 100, "sequence"),
        "pigs": network("pigs", 1, target=2),
        "alarm": network("alarm", 1000, target=100),
        "small": hmm("HMM EM iteration", small_race, 3, 300, target=1),
        "filter": linear("One `Filter.update` of a stream", stream_race, 4, 8, 1000, target=1),
        "grid": Row("HMM posterior, a grid of 50 × 50 states, 2-D", partial(grid_race, side=50), 1000, 20, 10),
        "gamma": emission("Gamma", "gamma", 0.5),
        "student": emission("Student-t", "student_t", 0.25),
        "own": emission("Log density alone:", "own", 0),
        "poisson": regression("Poisson", "poisson"),
        "logistic": regression("Logistic", "bernoulli"),
        "airline": on_file("Seasonal ARIMA fit", "airline", airline_race, 144, target=1),
        "nile": on_file("Local level", "nile", whole_fits.level_race, 100, target=0.5),
        "season": on_file("Trend and season", "airline", whole_fits.season_race, 144, target=2),
        "arma": Row("ARMA(2, 1), yearly sunspots", whole_fits.arma_race, 309, 1, 309),
        "abilities": on_file("FA, 3 factors", "holzinger", whole_fits.abilities_race, 301, target=0.5),
        "regimes": on_file("HMM, 3 states", "sp500", whole_fits.regimes_race, 2780, target=2),
        "vq": Row("VQ, 16 codes, 8-D", whole_fits.codes_race, 20_000, 1, 1000),
        "pca": Row("PCA, 10 of 500 columns", whole_fits.components_race, 5000, 1, 1000),
        "each": Row("Trend and season for each series, of 120 rows", each_race, 1000, 5, 2, "sequence"),
        "backtest": Row("Back-test of a trend and season, 12 steps", backtest_race, 1000, 20),
        "cav": disease("seen"),
        "cav-hidden": disease("hidden"),
        "mixed": Row("Random intercept and slope, 10 visits each", mixed_race, 5000, 10, unit="subject"),
        "ohio": on_file("Logistic mixed model", "ohio", wheeze_race, 2148, target=1),
        "volatility": on_file("Stochastic volatility", "sp500", volatility_race, 2780, target=1),
    }


def main() -> int:
    names = ", ".join(table_of_work(Path(), Path()))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="ROW", help=f"{names}; all unless given")
    parser.add_argument("--repeats", type=int, default=3, help="keep the best of at least this many times (default 3)")
    parser.add_argument("--scale", type=float, default=1, help="multiply the rows of data by this, for a quick trial")
    parser.add_argument(
        "--networks",
        type=Path,
        default=Path("../shared/data/networks"),
        metavar="FOLDER",
        help="where pigs.bif and alarm.bif are (default %(default)s); without them, their rows are skipped",
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("../shared/data"),
        metavar="FOLDER",
        help="likewise, for the tables that rows name (default %(default)s)",
    )
    options = parser.parse_args()
    work = table_of_work(options.networks, options.data)
    if unknown := [name for name in options.names if name not in work]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {names}")
    if options.repeats < 1 or not options.scale > 0:
        parser.error("--repeats and --scale must be positive")
    warnings.filterwarnings("ignore", message=".*converge")  # fits of a fixed length stop early on purpose

    limits, table, notes, agreed = measure_limits(), [], [], True
    for name in options.names or work:
        try:
            cells, agrees = _measure(work[name], name, options.scale, options.repeats, limits)
        except Unavailable as reason:
            notes.append(f"Skipped {name}: {reason}.")
        else:
            table.append(cells)
            agreed &= agrees
    notes.append(
        f"Best of {options.repeats} or more, in float64, after compilation. The difference is the largest between\n"
        "gmengine's answer and any other, relative to the answer's size. The machine's limits, on all cores, were\n"
        f"{limits.multiply_adds / 1e9:.0f} billion multiply-adds and {limits.bytes / 1e9:.0f} GB of memory a second."
    )
    print(markdown(HEADINGS, table), *notes, setting(), sep="\n\n")
    return 0 if agreed else 1


def _measure(row: Row, name: str, scale: float, repeats: int, limits: Limits) -> tuple[list[str], bool]:
    size = max(round(row.size * scale), row.least_size)
    work = f"{row.work}, {size:,} {row.unit}{'s' * (size != 1)}"
    print(f"{name}: {work}", file=sys.stderr)
    race = row.race(size)
    seconds, distances = run_race(race, repeats)
    for contender, taken in seconds.items():
        print(f"  {contender:44}{duration(taken):>12}   difference {distances[contender]:.0e}", file=sys.stderr)
    wrong = [each.name for each in race.contenders if not distances[each.name] <= each.tolerance]
    peer = min((each.name for each in race.peers), key=seconds.__getitem__)
    ours = seconds[race.template.name]
    ratio, from_limit = seconds[peer] / ours, ""
    if floor := race.floor:
        print(f"  at least {floor.multiply_adds:.2g} multiply-adds and {floor.bytes:.2g} bytes", file=sys.stderr)
        distance, binding = limits.distance(floor, ours)
        from_limit = f"{distance:,.{1 if distance < 10 else 0}f}× ({binding})"
    verdict = " (other size)" if size != row.size else " met" if ratio >= row.target else " MISSED"
    cells = [
        name,
        work,
        duration(ours),
        duration(seconds[race.by_hand.name]) if race.by_hand else "",
        peer,
        duration(seconds[peer]),
        f"**{ratio:.{1 if ratio >= 1 else 2}f}×**",
        f"{row.target}×{verdict}" if row.target else "none",
        f"{max(distances.values()):.0e}" + (f" DISAGREES with {', '.join(wrong)}" if wrong else ""),
        from_limit,
    ]
    return cells, not wrong


if __name__ == "__main__":
    sys.exit(main())
