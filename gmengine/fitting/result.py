"""What `fit` returns."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from gmengine.analysis.estimates import Estimate, by_delta_method, covariance, estimates
from gmengine.analysis.identification import free_entries, identified, identified_by_cost
from gmengine.analysis.path_model import fit_indices, standardised
from gmengine.analysis.summary import Summary, summarise
from gmengine.analysis.uncertainty import Uncertainty, natural_error, uncertainty
from gmengine.arrays import Array, Mask
from gmengine.data.evidence import Evidence
from gmengine.display import render
from gmengine.errors import DataError, Error, FitWarning, TooLargeError, checked_level, listing, warn
from gmengine.fitting.bootstrap import Bootstrap, bootstrap
from gmengine.fitting.conditional import Conditioning
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.params import under_names
from gmengine.graph.structure import Values
from gmengine.host.silence import silenced
from gmengine.inference.solution import Goal
from gmengine.io.files import PathLike
from gmengine.learning.intercepts import FreedBiases
from gmengine.learning.likelihood import LogLikelihood
from gmengine.learning.maximise import Maximiser
from gmengine.learning.rows import Rows
from gmengine.learning.scales import ParameterScales, variance_floors
from gmengine.learning.search.stalled_biases import has_vanished_noise
from gmengine.planning.request import Request
from gmengine.rewrites.row_parameters import without_pickers

INTERRUPTED = "The fit was interrupted, so it has not converged. Fit its graph again to go on."
_ROUGH_ERRORS = (
    "The learnt noise of a hidden node has nearly vanished, so rounding may spoil the standard errors of its bias. "
    "Fix that noise, at zero if need be, and fit again."
)
_SAME_ROWS = 1e-6  # of the likelihood


@dataclass(frozen=True, eq=False)
class Fit:
    """What `gm.fit` returns.

    Attributes
    ----------
    graph : Graph
        With the learnt values, and the columns of the frame that it was fitted to.
    log_likelihood : float or None
        Without the priors. Under an approximation it is a bound, an estimate or None.
    cost : float or None
        The summed squared error, where zero noise leaves no likelihood.
    history : array
        The winning run's objective, priors included, before its first iteration and after each. Under an exact method
        it never gets worse.
    converged : bool
        Whether `tol` was met, at a maximum that exists.
    warnings : tuple of str
        Each was also issued as a `gm.FitWarning`.
    exact, method, reason
        As for a `Posterior`.
    given : tuple of str
        The nodes on which the likelihood is conditional, beside the inputs.
    e_steps : int
        Over all starts.
    n_rows : int
        Those that count: not empty ones, nor those that an autoregression is conditioned on. With weights, their total
        weight.
    n_parameters : int
        The directions in which the parameters change the distribution of the data. See the notes.
    aic, bic : float or None
        With `n_rows` as the sample size.
    unidentified : dict of masks
        For the parameters that have any, the entries that can move with no effect on the likelihood.
    on_boundary : dict of masks
        Likewise, the variances, rates and probabilities at zero, and singular covariances.

    Notes
    -----
    `n_parameters` is 42 for `fa(9, 3)`, whose 45 entries include a rotation. For an exact fit with up to 600 free
    entries, it is the rank of the gradients of small simulated data sets, which finds any redundancy. For a larger or
    approximate one, it is the free entries less rotations of hidden Gaussians and what a bias or a softmax makes
    redundant, which can count too many. With a cost, it counts the biases and weights that change the cost.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.gaussian("y", observed=True)
    >>> graph.edge(y.lag(1), y)
    >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
    >>> fit.n_rows, fit.n_parameters, round(fit.bic, 1)
    (201, 3, 511.4)
    """

    graph: Graph  # with the learnt values
    log_likelihood: float | None  # without the priors; under an approximate method, its figure for it, if any
    cost: float | None  # the summed squared error, where zero noise leaves no likelihood
    history: Array  # the objective at the start of the winning run, and after each of its iterations
    converged: bool
    n_rows: int  # those that add to the likelihood; with weights, their total weight
    warnings: tuple[str, ...]
    exact: bool
    method: str
    reason: str  # why by that method
    e_steps: int  # in all runs together
    _rows: Rows = field(repr=False)
    _request: Request = field(repr=False)
    _start: Values | None = field(repr=False)  # of the first run, where the objective has an exact gradient
    _refit: "partial[Fit]" = field(repr=False)  # from a graph and its evidence, in the same way
    given: tuple[str, ...] = ()  # the nodes on which the likelihood is conditional, beside the inputs

    def __repr__(self) -> str:
        facts = [] if self.log_likelihood is None else [f"log-likelihood {self.log_likelihood:.6f}"]
        facts += [f"given {listing(self.given)}"] if self.given else []
        facts += [] if self.cost is None else [f"cost {self.cost:.6g}"]
        facts += [] if self.exact else [f"approximate ({self.method})"]
        facts.append(f"{'converged' if self.converged else 'not converged'} after {len(self.history) - 1} iterations")
        return f"<Fit to {self.n_rows} rows: {', '.join(facts)}>"

    def _repr_html_(self) -> Any:
        return render("fit", self)

    def report(self, path: PathLike = "report.html", *, title: str | None = None, index: Any = None) -> Path:
        """Write one HTML page about this fit, as `gm.report` does.

        Parameters
        ----------
        path : path
            Where.
        title : str, optional
            The page's heading.
        index : sequence, optional
            Labels for the rows, in place of the data's own index.

        Returns
        -------
        pathlib.Path
            The page.

        Raises
        ------
        gm.Error
            If it cannot be written.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> fit.report("growth.html").name
        'growth.html'
        """
        return Path(render("report", self, path, title=title, index=index))

    @cached_property
    def n_parameters(self) -> int:
        """Those that are learnt, less the directions that change nothing, such as a rotation of factors."""
        if self.cost is not None:
            return identified_by_cost(structure_of(self.graph), self._rows.evidence)
        if self._start is None or structure_of(self.graph).nonlinear:
            return identified(self._rows.evidence)
        start, evidence = self._biases.expanded(self._start), self._freed_rows.evidence
        if self.method == "structured":  # a bound changes along directions that the likelihood does not
            return identified(self._rows.evidence)
        if self._conditioning:
            return self._conditioning.identified(self._maximiser(start), start)
        return identified(self._rows.evidence, (evidence, self._maximiser(start), start))

    @property
    def aic(self) -> float | None:
        return None if self.log_likelihood is None else 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float | None:
        return (
            None
            if self.log_likelihood is None
            else float(np.log(self.n_rows) * self.n_parameters - 2 * self.log_likelihood)
        )

    def standard_errors(self) -> dict[str, Array]:
        """The standard error of each parameter, from the observed information.

        That takes about two E steps for each parameter, on first use. It supposes that the fit converged. With
        priors, the errors describe the posterior at its peak.

        Returns
        -------
        dict
            With the keys and shapes of `graph.params`. A fixed entry has 0. One that is `unidentified` or `on_boundary`
            has NaN, and the other errors hold the boundary entries where they are.

        Raises
        ------
        gm.Error
            If the fit has a cost, was by Viterbi training, or used a method with no exact gradient. Under "quadrature"
            and "structured" the errors are approximate.

        Warns
        -----
        gm.FitWarning
            If the learnt noise of a hidden node has nearly vanished, so that rounding may spoil the errors of its bias.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> fit.standard_errors()["y[t-1]->y"].round(3)
        array([[0.067]])
        """
        errors, structure, by_key = self._uncertainty.errors, structure_of(self.graph), {}
        for key, slot in structure.slots.items():
            if slot.by_row or slot.internal:
                continue
            error = np.array(errors[key]) if slot.moves else np.zeros(slot.shape)  # a mixture reshapes fixed values
            by_key[key] = natural_error(slot, error)
            if link_key := structure.link_key(key):
                by_key[link_key] = error
        return by_key | under_names(structure, by_key) | {name: np.array(errors[name]) for name in structure.variables}

    @property
    def unidentified(self) -> dict[str, Mask]:
        """For the parameters that have any, the entries that can move with no effect on the likelihood."""
        return self._flagged(self._uncertainty.unidentified)

    @property
    def on_boundary(self) -> dict[str, Mask]:
        """Likewise, the variances, rates and probabilities that have gone to zero."""
        return self._flagged(self._uncertainty.on_boundary)

    def _flagged(self, masks: dict[str, Mask]) -> dict[str, Mask]:
        """Those with any entry set. A value that is held as its link is under both its keys."""
        structure, flagged = structure_of(self.graph), {key: mask for key, mask in masks.items() if mask.any()}
        links = {key: structure.link_key(key) for key in flagged if key in structure.slots}
        return flagged | {link: flagged[key] for key, link in links.items() if link}

    def covariance(self) -> Any:
        """The covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            Named like the summary's rows, with NaN for entries that have no error.

        Raises
        ------
        gm.Error
            Where `standard_errors` does.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> fit.covariance().shape
        (3, 3)
        """
        return covariance(self._estimates, self._uncertainty)

    def derived(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """A function of the parameters, with its standard error by the delta method.

        Parameters
        ----------
        function : callable
            From a dict like `graph.params` to a number or an array.

        Returns
        -------
        value, error : float or array
            The error is NaN if the value is not identified.

        Raises
        ------
        gm.Error
            Where `standard_errors` does.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> mean, error = fit.derived(lambda params: params["y.bias"].item() / (1 - params["y[t-1]->y"].item()))
        >>> print(f"{mean:.2f} ± {error:.2f}")
        0.76 ± 0.08
        """
        return by_delta_method(self.graph, self._uncertainty, function)

    def bootstrap(self, draws: int, *, by: str = "model", seed: int | None = 0) -> Bootstrap:
        """Refit to many data sets like this one, on all cores, with a progress bar in a terminal or a notebook.

        Parameters
        ----------
        draws : int
            How many refits. Each starts from the fitted values.
        by : "model", "rows" or "sequences"
            Draw the data from the fitted graph, with the same gaps and inputs; or resample independent rows, or whole
            sequences.
        seed : int or None
            Makes the result repeatable.

        Returns
        -------
        Bootstrap
            With states and factors aligned to this fit's.

        Raises
        ------
        gm.Error
            If the fit had weights, moments, blocks or soft evidence, or its rows cannot be resampled in that way.

        Warns
        -----
        gm.FitWarning
            If some refits fail, or do not converge.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> fit.bootstrap(10).draws["y[t-1]->y"].shape
        (10, 1, 1)
        """
        return bootstrap(self.graph, self._all_rows("The bootstrap"), self._refit, draws, by, seed)

    def fit_indices(self) -> dict[str, float]:
        """How well a model of independent Gaussian rows fits their covariance, as in structural equation modelling.

        With gaps, the saturated and the baseline models are fitted to the same values by maximum likelihood.

        Returns
        -------
        dict
            `chi2`, `df`, `p_value`, `cfi`, `tli`, `rmsea` and `srmr`.

        Raises
        ------
        gm.Error
            If the graph has lags, functions, values by row, or nodes that are not Gaussian.

        Examples
        --------
        >>> growth = gm.datasets.us_growth()[["gdp", "consumption", "prices", "income"]]
        >>> fit = gm.fit(gm.templates.fa(4, 1), growth)
        >>> indices = fit.fit_indices()
        >>> print(f"{indices['chi2']:.1f} on {indices['df']:.0f} degrees of freedom")
        3.5 on 2 degrees of freedom
        """
        plain = partial(_quietly, self._refit.func)
        return fit_indices(self.graph, self._summarising_rows("Fit indices"), self, plain)

    def standardised(self) -> dict[str, Array]:
        """The parameters with every node scaled to unit variance, for a model of independent Gaussian rows.

        Returns
        -------
        dict
            Like `graph.params`.

        Raises
        ------
        gm.Error
            Where `fit_indices` does, or if an entry has no variance.

        Examples
        --------
        >>> growth = gm.datasets.us_growth()[["gdp", "consumption", "prices", "income"]]
        >>> fit = gm.fit(gm.templates.fa(4, 1), growth)
        >>> fit.standardised()["x->y"].ravel().round(2)
        array([ 0.78,  0.84, -0.15,  0.53])
        """
        return standardised(self.graph, self._summarising_rows("Standardised values"))

    def _all_rows(self, purpose: str) -> Evidence:
        if self._rows.blocks and not self._rows.reread:
            raise Error(f"{purpose} cannot use data in blocks. Fit to rows in memory, or use standard_errors().")
        evidence = without_pickers(self._evidence)
        if evidence.seen.keys() - self.graph.nodes.keys():
            raise Error(f"{purpose} cannot use soft evidence. Use standard_errors().")
        return evidence

    def _summarising_rows(self, purpose: str) -> Evidence:
        """Weighted rows with the same moments will do."""
        return self._all_rows(purpose) if self._rows.blocks else self._rows.evidence

    @cached_property
    def _estimates(self) -> list[Estimate]:
        return list(estimates(structure_of(self.graph), self._start))

    def summary(self, level: float = 0.95) -> Summary:
        """The learnt entries with their standard errors and intervals, as a table that prints.

        Each interval is built on its constraint's own scale, so it stays in range. Fixed entries and structural
        zeros are left out. Where there are no errors, it shows the estimates alone.

        Parameters
        ----------
        level : float
            The probability that an interval holds.

        Returns
        -------
        summary
            Its `table` is a pandas frame.

        Raises
        ------
        gm.Error
            If `level` is not between 0 and 1.

        Notes
        -----
        A softmax's weights sum to zero over its states, so with two states each is half the usual coefficient. The
        summary adds rows such as `u->b[yes vs no]` and `log b.table[yes vs no]`: the log odds against the first state,
        which are the coefficients and the intercept of the usual logistic regression.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> y = graph.gaussian("y", observed=True)
        >>> graph.edge(y.lag(1), y)
        >>> fit = gm.fit(graph, gm.datasets.us_growth()["gdp"])
        >>> fit.summary().table[["coef", "std err"]].round(2)
                   coef  std err
        y.bias     0.53     0.08
        y.noise    0.69     0.07
        y[t-1]->y  0.30     0.07
        """
        checked_level(level)
        count = aic = bic = None
        with suppress(TooLargeError):
            count, aic, bic = self.n_parameters, self.aic, self.bic
        facts = {
            "Rows": self.n_rows, "Parameters": count, "Log-likelihood": self.log_likelihood,
            "Cost": self.cost, "AIC": aic, "BIC": bic, "Method": self.method,
            "Iterations": len(self.history) - 1, "Converged": self.converged, "Given": ", ".join(self.given) or None,
        }  # fmt: skip
        structure, notes = structure_of(self.graph), [*self.warnings, *([self.reason] if not self.exact else [])]
        notes += [f"The standard errors are approximate, by {self.method}."] if self._start and not self.exact else []
        try:
            errors = self._uncertainty
        except Error as error:
            return summarise(structure, self._estimates, facts, None, level, [*notes, str(error)])
        return summarise(structure, self._estimates, facts, errors, level, notes)

    @property
    def _evidence(self) -> Evidence:
        return self._rows.to_show()

    @property
    def _conditioning(self) -> Conditioning | None:
        return Conditioning(self.given, self._rows.evidence, self._request) if self.given else None

    @cached_property
    def _biases(self) -> FreedBiases:
        rows = self._rows
        return FreedBiases(rows.evidence.structure, {}, {}) if self.given else FreedBiases.of(rows)

    @cached_property
    def _freed_rows(self) -> Rows:
        return self._rows.under(self._biases.structure) if self._biases.shifts else self._rows

    def _maximiser(self, values: Values) -> Maximiser:
        """With no floor or bound in the way."""
        scales = ParameterScales.of(self._freed_rows.evidence, self._rows.scales, values, limited=False)
        return Maximiser(self._freed_rows.evidence.structure, scales)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        rows, declared = self._freed_rows, self._biases.declared
        if self._start is None:
            cause = (
                "this fit did not maximise one with an exact gradient"
                if self.cost is None
                else "zero noise leaves no likelihood"
            )
            raise Error(f"Standard errors come from the curvature of the likelihood, and {cause}.")
        fitted = structure_of(self.graph).known_values()
        learnt = {tie: fitted[tie] for tie in declared.parameters}
        values = self._biases.expanded(declared.with_parameters(declared.known_values(), learnt))
        problem = rows.problem(self._request)
        solver, maximiser = rows.solver(problem, problem.choice()), self._maximiser(values)
        if rows.blocks and self.log_likelihood is not None:
            change = solver.run(values, Goal.LIKELIHOOD).objective - self.log_likelihood
            if abs(change) > _SAME_ROWS * (abs(self.log_likelihood) + self.n_rows):
                raise DataError("Standard errors read the data again, and they have changed since the fit. Fit again.")
        floors = variance_floors(maximiser.structure, rows.scales, self._biases.expanded(self._start))
        if has_vanished_noise(solver, values, floors):
            warn(_ROUGH_ERRORS, FitWarning)
        likelihood = (self._conditioning.likelihood if self._conditioning else LogLikelihood)(solver, maximiser)
        redundant = 0 if declared.has_priors else free_entries(declared) - self.n_parameters
        return uncertainty(likelihood, values, redundant, self._biases)


def _quietly(fit: Callable[..., Fit], graph: Graph, evidence: Evidence) -> Fit:
    with silenced(FitWarning):
        return fit(graph, evidence)


@dataclass(frozen=True)
class Progress:
    """What `gm.fit` passes to its callback after each iteration.

    Attributes
    ----------
    start, starts : int
        Which start is running, from 0, and how many are planned so far.
    iteration, max_iter : int
        Of that start.
    log_likelihood : float
        The objective, as in `Fit.history`. While starts race on a sample of large data, it is the sample's.

    Examples
    --------
    >>> steps = []
    >>> fit = gm.fit(gm.templates.mog(1, 2), gm.datasets.us_growth()["gdp"], restarts=2, callback=steps.append)
    >>> sorted({step.start for step in steps})
    [0, 1]
    """

    start: int  # which start is running, from 0
    starts: int  # how many are planned so far
    iteration: int
    max_iter: int
    log_likelihood: float  # the objective, as in `Fit.history`
