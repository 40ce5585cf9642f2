"""The scripts in experiments/ run, at a tiny size."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def run(*arguments):
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)


def table(done):
    assert done.returncode == 0, done.stderr
    headings, _, *rows = (line[2:-2].split(" | ") for line in done.stdout.splitlines() if line.startswith("|"))
    return pd.DataFrame(rows, columns=headings)


@pytest.mark.slow
def test_every_factorial_learner_comes_near_a_small_true_model():
    found = table(run("experiments.synthetic", "--sizes", "2x2", "--models", 1, "--max-iter", 15))
    assert list(found["learner"]) == ["flat", "exact", "gibbs", "mean_field", "structured"]
    assert found["test"][1:].astype(float).between(0, 0.2).all()


@pytest.mark.slow
def test_chorales_come_from_the_file_that_is_named(tmp_path):
    names, path = ["start", "pitch", "duration", "keysig", "timesig", "fermata"], tmp_path / "melodies.csv"
    events = pd.DataFrame(np.random.default_rng(0).integers(8, size=(340, 6)), columns=names)
    events.assign(chorale=np.arange(340) // 100).to_csv(path, index=False)  # the fourth is too short
    done = run(
        "experiments.chorales", path, "--flat", 2, "--sizes", "2x2", "--train", 2, "--starts", 1, "--max-iter", 3
    )
    found = table(done)
    assert "Testing on 1 melodies, with 100 events" in done.stdout
    assert list(found["states"]) == ["2", "4"]
    assert found["test"].astype(float).between(-22, -18).all()  # the true model has 3 bits for each attribute
