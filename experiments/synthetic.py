"""Five learners on data from random factorial HMMs: how well each generalises, and what an iteration costs."""

import argparse
import time

import numpy as np

import gmengine as gm
from experiments.common import TIMINGS, Run, bits, count, learn, print_headings, print_row, size, spread, timings

OUTPUTS = 4
NOISE_VARIANCE = 0.0025
SEQUENCES, ROWS = 20, 20  # for training, and as many again for testing
LEARNERS = ("flat", "exact", "gibbs", "mean_field", "structured")


def random_model(chains: int, states: int, random: np.random.Generator) -> gm.Graph:
    """Weights and probabilities are uniform on [0, 1], and the latter then normalised."""

    def probabilities(*shape: int) -> np.ndarray:
        values = random.random(shape)
        return values / values.sum(-1, keepdims=True)

    values = {"y.bias": 0, "y.noise": NOISE_VARIANCE}
    for m in range(chains):
        values[f"s{m}.initial"], values[f"s{m}.table"] = probabilities(states), probabilities(states, states)
        values[f"s{m}->y"] = random.random((OUTPUTS, states))
    return gm.templates.factorial_hmm(OUTPUTS, states, chains).with_params(values)


def trial(chains: int, states: int, seed: int, max_iter: int) -> dict[str, tuple[float, float, Run]]:
    """By learner: the bits for each row that it loses to the true model in training and in testing, and its run."""
    truth = random_model(chains, states, np.random.default_rng([seed, chains, states]))
    drawn = [sequence["y"] for sequence in gm.sample(truth, [ROWS] * (2 * SEQUENCES), seed=seed)]
    train, test = drawn[:SEQUENCES], drawn[SEQUENCES:]
    flat = gm.templates.hmm(OUTPUTS, states**chains, tied=True)
    factorial = gm.templates.factorial_hmm(OUTPUTS, states, chains)
    results, true_train, true_test = {}, bits(truth, train), bits(truth, test)
    for learner in LEARNERS:
        graph, method = (flat, "exact") if learner == "flat" else (factorial, learner)
        run = learn(graph, method, train, test, seed, max_iter)
        results[learner] = true_train - run.train, true_test - run.test, run
    return results


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.synthetic", description=__doc__)
    sizes = [(3, 2), (3, 3), (5, 2), (5, 3)]
    parser.add_argument("--sizes", type=size, nargs="+", default=sizes, metavar="MxK", help="M chains of K states")
    parser.add_argument("--models", type=count, default=7, help="random models of each size (default %(default)s)")
    parser.add_argument("--max-iter", type=count, default=100, help="of EM (default %(default)s)")
    parser.add_argument("--seed", type=count, default=1, help="that of the first model (default %(default)s)")
    options = parser.parse_args()

    print_headings("size", "learner", "train", "test", "test less exact's", *TIMINGS)
    for chains, states in options.sizes:
        trials = [trial(chains, states, options.seed + n, options.max_iter) for n in range(options.models)]
        for learner in LEARNERS:
            train, test, runs = zip(*(each[learner] for each in trials), strict=True)
            paired = [each[learner][1] - each["exact"][1] for each in trials]
            losses = spread(train), spread(test), "" if learner == "exact" else spread(paired)
            print_row([f"{chains}x{states}", learner, *losses, *timings(runs)])
    print("\nBits lost to the true model in each row (mean ± standard deviation); then medians.")
    print(f"{time.process_time():.0f} s of processor time in all.")


if __name__ == "__main__":
    main()
