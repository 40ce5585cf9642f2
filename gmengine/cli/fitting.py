"""A fit with a progress bar, and the summary of a result."""

import warnings
from typing import Any

import numpy as np

import gmengine as gm
from gmengine.cli.output import Report, counted, with_flags, working
from gmengine.graph.graph import structure_of
from gmengine.views.tables import errors_to_show, is_probability, with_error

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
    return f"{likelihood(fit)} ({ending} after {counted(len(fit.history) - 1, 'iteration')})"


def likelihood(result: gm.Fit | gm.Posterior) -> str:
    if result.cost is not None:
        return f"Cost (summed squared error; zero noise leaves no likelihood): {result.cost:.10g}"
    if result.log_likelihood is None:
        return f"Log-likelihood: not available under {result.method}"
    kind = "" if result.exact else "at least " if result.method in ("structured", "mean_field") else "about "
    return f"Log-likelihood: {kind}{result.log_likelihood:.6f}"


def show_method(result: gm.Fit | gm.Posterior, report: Report) -> None:
    """How a result was obtained. Whether a fit converged is part of its `outcome`."""
    report.facts |= {key: getattr(result, key) for key in ("method", "exact", "reason", "converged")}
    if result.exact:
        report.say(f"Method: exact. {result.reason}")
        return
    ending = "" if isinstance(result, gm.Fit) else ", converged" if result.converged else ", not converged"
    report.say(f"Method: {result.method} (approximate{ending}). {with_flags(result.reason)}")
    if isinstance(result, gm.Posterior):
        warn_if_unsettled(result, report)


def warn_if_unsettled(posterior: gm.Posterior, report: Report) -> None:
    if not posterior.converged:
        worst = (
            f" (R-hat reaches {max(r_hat.max() for r_hat in posterior.r_hat.values()):.2f})" if posterior.r_hat else ""
        )
        report.warn(f"Inference by {posterior.method} has not converged{worst}. Compare it with another --method.")


def show_parameters(fit: gm.Fit, report: Report) -> None:
    report.say("\nParameters", "bold")
    structure, params = structure_of(fit.graph), fit.graph.params
    names = {key: name for name, key in structure.aliases.items()}
    learnt = {key: names.get(key, key) for key, slot in structure.slots.items() if slot.learnt}
    keys = [*structure.learnt_variables, *(structure.link_key(key) or name for key, name in learnt.items())]
    errors, note = errors_to_show(fit)
    shares = {name for key, name in learnt.items() if is_probability(structure.slots[key])}
    for key, value in ((key, params[key]) for key in keys):
        if value.size > _MOST_SHOWN:
            report.say(f"{key}: {' × '.join(map(str, value.shape))} values; --out saves them")
        else:
            spreads = np.ravel(errors.get(key, 0 * value))
            cells = [with_error(*pair, key in shares) for pair in zip(value.ravel(), spreads, strict=True)]
            width = max(map(len, cells))
            formatter: Any = {"all": lambda cell, width=width: str(cell).rjust(width)}
            shown = np.array2string(
                np.reshape(cells, value.shape), 110, separator=", ", prefix=f"{key} = ", formatter=formatter
            )
            report.say(f"{key} = {shown}")
    report.say(f"{note}\n")


def parameter_facts(fit: gm.Fit) -> dict[str, Any]:
    """For --json: the learnt values that are small enough to print, and their errors."""
    structure, params, errors = structure_of(fit.graph), fit.graph.params, errors_to_show(fit)[0]
    keys = [structure.link_key(key) or key if key in structure.slots else key for key in structure.parameters]
    keys = [key for key in keys if params[key].size <= _MOST_SHOWN]
    return {
        "parameters": {key: params[key] for key in keys},
        "standard_errors": {key: errors[key] for key in keys if errors},
    }
