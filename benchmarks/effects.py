"""Whole default fits of models with random effects or a hidden volatility. Their answer is the log-likelihood."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gmengine as gm
from benchmarks.fits import fitted, from_gallery, in_r, table_at
from benchmarks.timing import Answer, Contender, Race

VISITS, PASSES = 10, 1000
GLMER = """
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
children <- read.csv(given[1])
if (given[2] == "fit") {
    model <- glmer(resp ~ age + smoke + (1 | id), children, binomial, nAGQ = 25)
    cat(sprintf("%.8f", logLik(model)))
}
"""


def panel(subjects: int) -> pd.DataFrame:
    random, subject = np.random.default_rng(0), np.repeat(np.arange(subjects), VISITS)
    days, effects = np.tile(np.arange(VISITS), subjects), random.normal([250, 10], [24, 6], (subjects, 2))[subject]
    y = random.normal(effects[:, 0] + effects[:, 1] * days, 25)
    return pd.DataFrame({"subject": subject, "days": days.astype(float), "y": y})


def mixed_race(subjects: int) -> Race:
    from statsmodels.formula.api import mixedlm

    data = panel(subjects)

    def mixed_lm() -> Answer:
        return {
            "fit": np.array(mixedlm("y ~ days", data, groups=data["subject"], re_formula="~days").fit(reml=False).llf)
        }

    ours = Contender("gmengine", partial(fitted, from_gallery("mixed_model"), data, sequence="subject"))
    return Race(ours, None, [Contender("statsmodels MixedLM", mixed_lm)], None, higher_is_better=True)


def wheeze_race(rows: int, folder: Path) -> Race:
    children = table_at(path := folder / "ohio.csv")
    data = [{"u": child[["age", "smoke"]], "y": child["resp"]} for _, child in children.groupby("id")]
    graph = gm.templates.mixed_model(inputs=2, distribution="bernoulli")
    arrays = [{name: column.to_numpy() for name, column in child.items()} for child in data]
    peer = in_r("lme4", GLMER, path, "fit", tolerance=1e-5)
    return Race(Contender("gmengine", partial(fitted, graph, arrays)), None, [peer], None)


def volatility_race(rows: int, folder: Path) -> Race:
    """There is no peer. The yardstick is smoothing passes of a local level over the same rows."""
    returns = table_at(folder / "sp500.csv").iloc[:, -1].to_numpy()
    level = gm.parts.level(noise=0.1).graph(noise=1)

    def passes() -> Answer:
        for _ in range(PASSES):
            assert gm.infer(level, returns)["level"].std.all()
        return {}

    ours = Contender("gmengine", partial(fitted, gm.templates.stochastic_volatility(), returns))
    return Race(ours, None, [Contender(f"{PASSES:,} passes of a local level", passes)], None)
