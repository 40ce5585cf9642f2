"""Whole default fits of models with formulas, on the classic data. Their answer is the log-likelihood."""

from functools import partial
from pathlib import Path

import numpy as np

import gmengine as gm
from benchmarks.fits import fitted, from_gallery, in_r, table_at
from benchmarks.timing import Answer, Contender, Race

MOVES = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
IN_R = """
library(msm)
given <- commandArgs(TRUE)
visits <- read.csv(given[1])
control <- list(fnscale = 4000, maxit = 1000)
run <- function(...) msm(state ~ years, subject = patient, data = visits, hessian = FALSE, control = control, ...)
moves <- 0.1 * rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
misread <- 0.1 * rbind(c(0, 1, 0, 0), c(1, 0, 1, 0), c(0, 1, 0, 0), 0)
if (given[2] == "seen") cat(sprintf("%.8f", logLik(run(qmatrix = moves))))
if (given[2] == "hidden") cat(sprintf("%.8f", logLik(run(qmatrix = moves * upper.tri(moves), ematrix = misread))))
"""


def airline_race(rows: int, folder: Path) -> Race:
    import statsmodels.api as sm

    y, orders = np.log(table_at(folder / "airline.csv")["passengers"].to_numpy()), ((0, 1, 1), (0, 1, 1, 12))
    graphs = {"part": gm.parts.sarima(*orders).graph(noise=0), "by hand": from_gallery("airline")}

    def sarimax(**options: bool) -> Answer:
        return {"fit": np.array(sm.tsa.SARIMAX(y, None, *orders, **options).fit(disp=False, cov_type="none").llf)}

    peers = [
        Contender("statsmodels SARIMAX", sarimax, tolerance=1e-4),
        Contender(
            "statsmodels SARIMAX (differenced first)", partial(sarimax, simple_differencing=True), tolerance=1e-4
        ),
    ]
    part, by_hand = (Contender(name, partial(fitted, graph, y)) for name, graph in graphs.items())
    return Race(part, by_hand, peers, None)


def disease_race(rows: int, folder: Path, kind: str) -> Race:
    visits = table_at(path := folder / "cav.csv").rename(columns={"state": "grade"})
    visits["elapsed"] = visits.pop("years").groupby(visits["patient"]).diff().fillna(0)

    graph = from_gallery("disease_progression") if kind == "hidden" else gm.Graph()
    if kind == "seen":
        table = gm.continuous_time.table(gm.Param(0.1 * MOVES), graph.input("elapsed"))
        grade = graph.discrete("grade", [1, 2, 3, 4], table=table, initial=[1, 0, 0, 0], observed=True)
        graph.edge(grade.lag(1), grade)
    ours = Contender("gmengine", partial(fitted, graph, visits, sequence="patient"))
    return Race(ours, None, [in_r("msm", IN_R, path, kind, tolerance=1e-5)], None)
