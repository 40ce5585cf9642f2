"""A fit with a progress bar, and its summary."""

import warnings
from typing import Any

import numpy as np

import gmengine as gm
from gmengine.cli.output import Report, counted, working

COMPILING = "a first run compiles for up to a minute"
_MOST_SHOWN = 120  # entries of one parameter


def fit_with_progress(graph: gm.Graph, data: Any, report: Report, **options: Any) -> gm.Fit:
    with working(f"Starting ({COMPILING})") as bar, warnings.catch_warnings(action="ignore", category=gm.FitWarning):

        def advance(step: gm.Progress) -> None:
            text = f"Start {step.start + 1} of {step.starts}, iteration {step.iteration}: {step.log_likelihood:,.3f}"
            done = step.start + step.iteration / max(step.max_iter, 1)
            bar.update(bar.task_ids[0], description=text, total=step.starts, completed=done)

        fit = gm.fit(graph, data, callback=advance, **options)
    for warning in fit.warnings:
        report.warn(warning)
    return fit


def outcome(fit: gm.Fit) -> str:
    ending = "converged" if fit.converged else "not converged"
    return f"Log-likelihood: {fit.log_likelihood:.6f} ({ending} after {counted(len(fit.history) - 1, 'iteration')})"


def show_parameters(fit: gm.Fit, report: Report) -> None:
    report.say("\nParameters", "bold")
    for key, value in fit.graph.params.items():
        if value.size > _MOST_SHOWN:
            report.say(f"{key}: {' × '.join(map(str, value.shape))} values; --out saves them")
        else:
            formatter: Any = {"float_kind": "{:10.5g}".format}
            report.say(f"{key} = {np.array2string(value, 110, prefix=f'{key} = ', formatter=formatter)}")
