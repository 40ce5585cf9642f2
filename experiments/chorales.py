"""Factorial against flat HMMs on the melodies of Bach's chorales, by the likelihood of melodies held out."""

import argparse
import time

import numpy as np

import gmengine as gm
from experiments.common import TIMINGS, Sequences, count, learn, print_headings, print_row, size, spread, timings

ATTRIBUTES = ["start", "pitch", "duration", "keysig", "timesig", "fermata"]
SHORT = 40  # a melody of no more events than this is left out
FLAT = [2, 5, 10, 20, 30, 40, 60, 100]
FACTORIAL = [(3, 2), (6, 2), (9, 2), (2, 3), (4, 3), (6, 3), (2, 5), (3, 5), (4, 5), (2, 10), (3, 10)]


def melodies(path: str, raw: bool, random: np.random.Generator) -> Sequences:
    """Shuffled. Unless `raw`, each whole number is moved to a random point of the unit interval around it.

    A Gaussian can give unbounded density to an attribute with a few values, such as the fermata. Once they are spread,
    the expected log density is at most the log probability of the whole numbers.
    """
    table = gm.read_table(path)
    if absent := [name for name in ("chorale", *ATTRIBUTES) if name not in table]:
        raise gm.DataError(f"{path} has no column {absent[0]!r}. It needs chorale, {', '.join(ATTRIBUTES)}.")
    found = [own[ATTRIBUTES].to_numpy(float) for _, own in table.groupby("chorale") if len(own) > SHORT]
    shuffled = [found[i] for i in random.permutation(len(found))]
    mixed = _evenly_by_metre(shuffled)
    return mixed if raw else [own + random.uniform(-0.5, 0.5, own.shape) for own in mixed]


def _evenly_by_metre(found: Sequences) -> Sequences:
    """Few melodies are in triple time. A model that trained on none of them would be scored on little else."""
    metres = [own[0, ATTRIBUTES.index("timesig")] for own in found]
    places = [(metres[:i].count(metre) + 0.5) / metres.count(metre) for i, metre in enumerate(metres)]
    return [found[i] for i in np.argsort(places, kind="stable")]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.chorales", description=__doc__)
    parser.add_argument("file", help=f"a table with a row for each event: chorale, {', '.join(ATTRIBUTES)}")
    parser.add_argument("--flat", type=count, nargs="*", default=FLAT, metavar="K", help="the flat HMMs' states")
    parser.add_argument("--sizes", type=size, nargs="*", default=FACTORIAL, metavar="MxK", help="M chains of K states")
    parser.add_argument("--method", choices=["structured", "exact"], default="structured", help="the factorial E step")
    parser.add_argument("--starts", type=count, default=3, help="runs of each model (default %(default)s)")
    parser.add_argument("--train", type=count, default=30, help="melodies to learn from (default %(default)s)")
    parser.add_argument("--max-iter", type=count, default=100, help="of EM (default %(default)s)")
    parser.add_argument("--raw", action="store_true", help="model the whole numbers as they are")
    parser.add_argument("--seed", type=count, default=1, help="for the split and the starts (default %(default)s)")
    options = parser.parse_args()
    try:
        data = melodies(options.file, options.raw, np.random.default_rng(options.seed))
    except ValueError as error:
        parser.error(str(error))
    train, test = data[: options.train], data[options.train :]
    if not test:
        parser.error(f"only {len(data)} melodies have over {SHORT} events, which leaves none to test on: lower --train")
    for name, part in (("Training", train), ("Testing", test)):
        print(f"{name} on {len(part)} melodies, with {sum(map(len, part)):,} events.")

    dim = len(ATTRIBUTES)
    models = [("flat", k, gm.templates.hmm(dim, k, tied=True), "exact") for k in options.flat]
    models += [(f"{m}x{k}", k**m, gm.templates.factorial_hmm(dim, k, m), options.method) for m, k in options.sizes]
    print()
    print_headings("model", "states", "train", "test", "best test", "at a floor", *TIMINGS)
    for name, states, graph, method in models:
        runs = [learn(graph, method, train, test, options.seed + n, options.max_iter) for n in range(options.starts)]
        scores = [run.test for run in runs]
        likelihoods = spread([run.train for run in runs]), spread(scores), f"{max(scores):.2f}"
        print_row([name, states, *likelihoods, sum(run.at_floor for run in runs), *timings(runs)])
    print("\nLog-likelihoods in bits for each event (mean ± standard deviation over the starts).")
    print(f"{time.process_time():.0f} s of processor time in all.")


if __name__ == "__main__":
    main()
