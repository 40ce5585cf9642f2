"""Five textbook models, one engine, real data."""

import numpy as np
import pandas as pd

import gmengine as gm
from gmengine.cli.fitting import fit_with_progress
from gmengine.cli.options import Json, Seed
from gmengine.cli.output import Report
from gmengine.datasets import US_GROWTH, US_GROWTH_CREDIT, us_growth

HELD_OUT = 40  # the last ten years
TOLERANCE = 1e-5  # on the gain per row; the scores are shown to three decimals


def demo(seed: Seed = 0, json: Json = False) -> None:
    """Fit five models to real data with the one engine."""
    report, data = Report(json), us_growth()
    earlier, dim = data.iloc[:-HELD_OUT], data.shape[1]
    report.say("One engine, five models", "bold")
    report.say(f"Quarterly growth of the US economy, in per cent: {', '.join(data.columns)}.")
    report.say(f"Source: {US_GROWTH_CREDIT}.")
    report.say(f"Each model is fitted to {_span(earlier)}, then predicts {_span(data.iloc[-HELD_OUT:])} row by row.")

    results = []
    for name, graph in _models(dim).items():
        fit = fit_with_progress(graph, earlier, report, seed=seed, tol=TOLERANCE)
        scores = np.asarray(gm.infer(fit.graph, data).row_log_likelihood)
        algorithm = gm.explain(fit.graph, data).algorithm
        report.say(f"\n{name}", "bold")
        report.say(f"  derived algorithm: {algorithm}")
        report.say(f"  held-out log-likelihood: {scores[-HELD_OUT:].sum():.2f}")
        results.append((name, algorithm, fit.history[-1] / len(earlier), float(scores[-HELD_OUT:].mean())))

    baseline = results[0][-1]
    report.say("\nLog-likelihood per quarter (higher is better)", "bold")
    rows = [(name, f"{fitted:.3f}", f"{held:.3f}", f"{held - baseline:+.3f}") for name, _, fitted, held in results]
    report.show(["model", "fitted", "held out", "over baseline"], rows, left=1)
    report.say(f'Try it yourself: gmengine fit hmm "{US_GROWTH}" --states 3 --out results')
    fields = ("model", "algorithm", "fitted_per_row", "held_out_per_row")
    report.facts |= {"rows": len(data), "held_out_rows": HELD_OUT, "columns": list(data.columns)}
    report.facts["models"] = [dict(zip(fields, result, strict=True)) for result in results]
    report.finish()


def _models(dim: int) -> dict[str, gm.Graph]:
    baseline = gm.Graph()
    baseline.gaussian("y", dim, noise="diag", observed=True)
    return {
        "Baseline: independent Gaussians": baseline,
        "Factor analysis, 2 factors": gm.templates.fa(dim, 2),
        "Mixture of Gaussians, 2 states": gm.templates.mog(dim, 2),
        "Hidden Markov model, 2 states": gm.templates.hmm(dim, 2),
        "Linear dynamical system, 3 dimensions": gm.templates.lds(dim, 3),
        f"Independent components, {dim} sources": gm.templates.ica(dim),
    }


def _span(rows: pd.DataFrame) -> str:
    return f"{rows.index[0]} to {rows.index[-1]}"
