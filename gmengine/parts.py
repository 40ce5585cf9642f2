"""Parts of a time series that add up to one graph: `(trend() + seasonal(12) + arma(1, 1)).graph()`.

They use the DSL and nothing else.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from gmengine.errors import GraphError, TooLargeError
from gmengine.formulas.expression import Expression
from gmengine.graph.graph import Columns, Graph
from gmengine.graph.nodes import Node, is_whole
from gmengine.parameters.param import Param

__all__ = [
    "Parts",
    "arma",
    "cycle",
    "drifting_regression",
    "level",
    "period_and_damping",
    "regression",
    "sarima",
    "seasonal",
    "trend",
]

Term = tuple[Node, Any]  # a parent of the series, and its weight
Coefficients = int | Sequence[float | Param | None]

_MOST_STATES = 400  # of one part; a row costs the cube of their number
_FIRST_DAMPING, _FIRST_PERIOD, _FIRST_TURN = 0.9, 20.0, 0.25
_ON = "A regression takes the name of an input, whose values go in the data. That name"


@dataclass(frozen=True, repr=False)
class Parts:
    """One part of a time series, or a sum of them. Each declares a hidden node that is its share of the series.

    What wanders starts from a flat prior. ARMA processes, and damped cycles and slopes, start from their long-run
    distribution.

    Attributes
    ----------
    names : tuple of str
        Of the parts.

    Notes
    -----
    The likelihood is that of statsmodels' `UnobservedComponents(..., use_exact_diffuse=True)` plus log(2π) / 2 for each
    diffuse state, except that statsmodels starts a damped cycle from a flat prior. Its exact diffuse filter can fail on
    slow harmonics, such as those of a year in weeks; it agrees there under a wide proper prior.

    Examples
    --------
    >>> (gm.parts.trend() + gm.parts.seasonal(12)).names
    ('trend', 'seasonal')
    """

    names: tuple[str, ...]
    _declare: tuple[Callable[[Graph], Term], ...]
    _has_level: bool = False

    def __post_init__(self) -> None:
        for name in self.names:
            _check_name(name, "A part's name")

    def __add__(self, other: "Parts") -> "Parts":
        if not isinstance(other, Parts):
            raise GraphError(f"A part adds to other parts, not to {other!r}. For a graph, use .added_to(graph, child).")
        for name in set(self.names) & set(other.names):
            raise GraphError(f"Two parts are both named {name!r}. Give one another, with name=.")
        if self._has_level and other._has_level:
            raise GraphError("No data can tell two levels apart, and a trend has its own. Leave one out.")
        return Parts(self.names + other.names, self._declare + other._declare, self._has_level or other._has_level)

    def __radd__(self, other: Any) -> "Parts":
        """So that `sum` works."""
        return self if is_whole(other) and other == 0 else self + other

    def __repr__(self) -> str:
        return f"<Parts: {' + '.join(self.names)}>"

    def graph(self, name: str = "y", *, noise: Any = None, bias: Any = None, columns: Columns = None) -> Graph:
        """A graph whose observed node is the sum of the parts, plus noise.

        Parameters
        ----------
        name : str
            That node's.
        noise : value, optional
            Its variance, which is learnt unless given. A plain ARMA model has `noise=0`.
        bias : value, optional
            By default 0 under a level, a trend or differences, and otherwise learnt.
        columns : list, optional
            The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...

        Returns
        -------
        Graph
            An ordinary one.

        Raises
        ------
        gm.GraphError
            If two nodes would share a name.

        Examples
        --------
        >>> list((gm.parts.trend() + gm.parts.seasonal(12)).graph())
        ['y', 'trend', 'trend_slope', 'seasonal']
        """
        graph = Graph()
        bias = 0 if bias is None and self._has_level else bias
        graph.gaussian(name, bias=bias, noise=_variance(noise), observed=True, columns=columns)
        return self.added_to(graph, name)

    def added_to(self, graph: Graph, child: Node | str | None = None) -> Graph:
        """A copy of your own graph, with the parts' nodes in it.

        Parameters
        ----------
        graph : Graph
            The model. Its parameters need no values.
        child : name, optional
            A node of `dim` 1, to whose mean or link they add. Without one, join them by your own edges.

        Returns
        -------
        Graph
            The copy.

        Raises
        ------
        gm.GraphError
            If the child does not suit, or two nodes would share a name.

        Examples
        --------
        >>> graph = gm.Graph()
        >>> visits = graph.poisson("visits", rate=1)
        >>> gm.explain(gm.parts.level().added_to(graph, "visits")).method
        'structured'
        """
        if not isinstance(graph, Graph):
            raise GraphError(f"Parts are added to a gm.Graph, not to {type(graph).__name__}.")
        graph = graph.copy()
        target = None if child is None else graph[child.name if isinstance(child, Node) else child]
        if target and (target.dim > 1 or target.discrete):
            raise GraphError(
                f"Parts add to a continuous node of dim 1, which {target.name!r} is not. Leave the child out, and "
                f"join each part with a weight of your own: graph.edge({self.names[0]!r}, {target.name!r}, weight)."
            )
        for declare in self._declare:
            parent, weight = declare(graph)
            if target:
                graph.edge(parent, target, weight)
        return graph


def level(*, noise: Any = None, name: str = "level") -> Parts:
    """A random walk: `level = level[t-1] + N(0, noise)`.

    Parameters
    ----------
    noise : float or Param, optional
        The variance of its shocks. It is learnt unless given, and 0 makes the part rigid.
    name : str
        The name of its node. Two parts of one kind need different names.

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> gm.forecast(gm.parts.level(noise=0).graph(noise=1), [1.0, 2.0, 6.0], 1)["y"].mean.round(2)
    array([[3.]])
    """
    return Parts((name,), (lambda graph: (_walk(graph, name, 1, _variance(noise)), 1),), True)


def trend(*, noise: Any = None, slope_noise: Any = None, damping: Any = 1, name: str = "trend") -> Parts:
    """A local linear trend, whose slope is the node `<name>_slope`.

        trend = trend[t-1] + slope[t-1] + N(0, noise)
        slope = damping slope[t-1] + N(0, slope_noise)

    Parameters
    ----------
    noise : float or Param, optional
        The variance of its shocks. It is learnt unless given, and 0 makes the part rigid.
    slope_noise : float or Param, optional
        Likewise, for the slope.
    damping : float, Param or None
        Below 1, or None to learn it, makes the slope stationary.
    name : str
        The name of its node. Two parts of one kind need different names.

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> line = gm.parts.trend(noise=0, slope_noise=0).graph(noise=1)
    >>> gm.forecast(line, [1.0, 3.0, 5.0], 2)["y"].mean.ravel().round(2)
    array([7., 9.])
    """
    _check_damping(damping)

    def declare(graph: Graph) -> Term:
        walk = _walk(graph, name, 1, _variance(noise))
        slope = graph.gaussian(f"{name}_slope", bias=0, noise=_variance(slope_noise), initial=_initial(damping))
        graph.edge(slope.lag(1), slope, damping)
        graph.edge(slope.lag(1), walk, 1)
        return walk, 1

    return Parts((name,), (declare,), True)


def seasonal(period: float, *, harmonics: int | None = None, noise: Any = None, name: str = "seasonal") -> Parts:
    """A pattern that repeats, and drifts. By default, its sum over any one period is N(0, noise).

    Parameters
    ----------
    period : float
        In rows. With `harmonics` it need not be whole.
    harmonics : int, optional
        Make it a sum of this many sinusoids, of periods `period / 1`, `period / 2`, ... Each is the first of a pair of
        entries in `<name>_state` that turns and takes noise. Use it for a long period, since a row costs the cube of
        the number of states.
    noise : float or Param, optional
        The variance of its shocks. It is learnt unless given, and 0 makes the part rigid.
    name : str
        The name of its node. Two parts of one kind need different names.

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> graph = (gm.parts.level(noise=0) + gm.parts.seasonal(2, noise=0)).graph(noise=1)
    >>> gm.forecast(graph, [1.0, 5.0, 1.0, 5.0], 2)["y"].mean.ravel().round(2)
    array([1., 5.])
    """
    _check_period(period)
    if harmonics is None and period != round(period):
        raise GraphError(f"The period {period!r} is not a whole number of rows. Give `harmonics`, such as 3.")
    if harmonics is not None and not (is_whole(harmonics) and 1 <= harmonics <= period / 2):
        raise GraphError(f"harmonics must be a whole number from 1 to half the period, not {harmonics!r}.")
    _check_states(name, round(period) - 1 if harmonics is None else 2 * harmonics, "Use a few `harmonics`.")

    def by_season(graph: Graph) -> Term:
        state = graph.gaussian(name, bias=0, noise=_variance(noise), initial="diffuse")
        for lag in range(1, round(period)):
            graph.edge(state.lag(lag), state, -1)
        return state, 1

    def by_harmonic(graph: Graph) -> Term:
        assert harmonics is not None
        size = 2 * harmonics - (2 * harmonics == period)  # a turn of half a circle never shows its second entry
        turns = np.zeros((2 * harmonics, 2 * harmonics))
        for pair in range(harmonics):
            turns[2 * pair : 2 * pair + 2, 2 * pair : 2 * pair + 2] = _turn(period / (pair + 1))
        state = graph.gaussian(f"{name}_state", size, bias=0, noise=_variance(noise), initial="diffuse")
        graph.edge(state.lag(1), state, turns[:size, :size])
        return _sum(graph, name, [(state, np.arange(size) % 2 == 0)]), 1

    return Parts((name,), (by_season if harmonics is None else by_harmonic,))


def cycle(period: Any = None, *, damping: Any = None, noise: Any = None, name: str = "cycle") -> Parts:
    """An oscillation: the pair (cycle, `<name>_state`) turns by 2π / period, shrinks by `damping`, and takes noise.

    Parameters
    ----------
    period, damping : float or Param, optional
        A number fixes either. Otherwise it is learnt, from a Param's start or from one that `gm.fit` chooses. Where one
        is learnt alone, or has a prior, bounds or a name, it is the parameter "cycle.period" or "cycle.damping".
        `period_and_damping` reads both back.
    noise : float or Param, optional
        The variance of its shocks. It is learnt unless given, and 0 makes the part rigid.
    name : str
        The name of its node. Two parts of one kind need different names.

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> list(gm.parts.cycle(8, damping=0.9).graph())
    ['y', 'cycle', 'cycle_state']
    """
    learns_period = period is None or isinstance(period, Param)
    first_period, first_damping = (
        setting.start if isinstance(setting, Param) else setting for setting in (period, damping)
    )
    if first_period is not None:
        _check_period(first_period)
    _check_damping(damping)
    turns_freely = learns_period and not isinstance(damping, Real)
    if turns_freely and first_period is None and first_damping is not None:
        raise GraphError("A start for a cycle's damping needs a start for its period too, as in gm.Param(40).")
    has_settings = any(
        isinstance(s, Param) and (s.prior or s.bounds or s.name or s.free is not None) for s in (period, damping)
    )

    def declare(graph: Graph) -> Term:
        shared, initial = _variance(noise), _initial(damping)
        shared = Param(form="spherical") if isinstance(shared, str) else shared
        pair = [graph.gaussian(taken, bias=0, noise=shared, initial=initial) for taken in (name, f"{name}_state")]
        if turns_freely and not has_settings:  # then the two weights are as good as a period and a damping
            starts = None if first_period is None else (first_damping or _FIRST_DAMPING) * _turn(first_period)[0]
            along: Any = Param(None if starts is None else starts[0])
            key, start = f"{name}_state[t-1]->{name}", _FIRST_TURN if starts is None else starts[1]
            across = _variable(Param([[start]]), key, is_guess=starts is None)
        else:
            angle = 2 * math.pi / _setting(period, f"{name}.period", _FIRST_PERIOD, (2, None))
            shrink = _setting(damping, f"{name}.damping", _FIRST_DAMPING, (0, 1))
            along, across = shrink * np.cos(angle), shrink * np.sin(angle)
        for node, weights in zip(pair, [(along, across), (-across, along)], strict=True):
            for parent, weight in zip(pair, weights, strict=True):
                graph.edge(parent.lag(1), node, weight)
        return pair[0], 1

    return Parts((name,), (declare,))


def period_and_damping(graph: Graph, name: str = "cycle") -> tuple[float, float]:
    """Read a cycle's period and damping from a fitted graph.

    Parameters
    ----------
    graph : Graph
        With values.
    name : str
        The cycle's.

    Returns
    -------
    period, damping : float
        The period is in rows.

    Raises
    ------
    gm.GraphError
        If the graph has no such cycle.

    Examples
    --------
    >>> np.round(gm.parts.period_and_damping(gm.parts.cycle(8, damping=0.9).graph()), 2)
    array([8. , 0.9])
    """
    if not isinstance(graph, Graph) or f"{name}_state" not in graph or graph[f"{name}_state"].dim > 1:
        raise GraphError(f"Expected a gm.Graph that has a cycle named {name!r}, not {graph!r}.")
    params, target = graph.params, f"{name}_turned" if f"{name}_turned" in graph else name
    try:
        along, across = (params[f"{parent}[t-1]->{target}"].item() for parent in (name, f"{name}_state"))
        scale = 1.0 if target == name else params[f"{target}->{name}"].item()
    except KeyError as absent:
        raise GraphError(absent.args[0]) from None
    angle = abs(math.atan2(scale * across, scale * along))
    return 2 * math.pi / angle if angle else math.inf, abs(scale) * math.hypot(along, across)


def arma(ar: Coefficients = 1, ma: Coefficients = 0, *, noise: Any = None, name: str = "arma") -> Parts:
    """A stationary ARMA process. z is the node `<name>_state`, or with no `ma` the part itself.

        z = Σ ar[i] z[t-i] + N(0, noise)
        arma = z + Σ ma[j] z[t-j]

    Parameters
    ----------
    ar, ma : int or list
        Orders; or the coefficients from lag 1, each a number, a Param, or None to learn it. So `[None, 0, 0, None]`
        learns lags 1 and 4.
    noise : float or Param, optional
        The variance of its shocks. It is learnt unless given, and 0 makes the part rigid.
    name : str
        The name of its node. Two parts of one kind need different names.

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Notes
    -----
    Of two sets of MA coefficients that fit equally, `gm.fit` gives the invertible one, unless you gave a start or fixed
    what would change.

    Examples
    --------
    >>> fit = gm.fit(gm.parts.arma(1).graph(noise=0), gm.datasets.us_growth()["gdp"])
    >>> fit.graph.params["arma[t-1]->arma"].round(2)
    array([[0.31]])
    """
    ar_lags, ma_lags = _lags(name, "ar", ar), _lags(name, "ma", ma)

    def declare(graph: Graph) -> Term:
        process = f"{name}_state" if ma_lags else name
        state = graph.gaussian(process, bias=0, noise=_variance(noise), initial="stationary")
        for lag, weight in ar_lags.items():
            graph.edge(state.lag(lag), state, weight)
        moving = [(state.lag(lag), weight) for lag, weight in ma_lags.items()]
        return _sum(graph, name, [(state, 1), *moving], "stationary") if moving else state, 1

    return Parts((name,), (declare,))


def sarima(
    order: tuple[int, int, int],
    seasonal_order: tuple[int, int, int, int] | None = None,
    *,
    noise: Any = None,
    name: str = "sarima",
) -> Parts:
    """A seasonal ARIMA process, in the lag operator B:

        ar(B) seasonal_ar(B^period) (1 - B)^d (1 - B^period)^D sarima = ma(B) seasonal_ma(B^period) N(0, noise)

    Parameters
    ----------
    order : (p, d, q)
        The orders of the AR part, the differences and the MA part.
    seasonal_order : (P, D, Q, period), optional
        Likewise. The airline model is `sarima((0, 1, 1), (0, 1, 1, 12))`.
    noise : float or Param, optional
        The variance of its shocks, which is that of the node `<name>_state`. It is learnt unless given.
    name : str
        The name of its node. Two parts of one kind need different names.

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Notes
    -----
    The coefficients are `<name>.ar`, `.ma`, `.seasonal_ar` and `.seasonal_ma`, with statsmodels' signs: ar(B) = 1 - Σ
    ar[k] B^(k + 1), and ma(B) = 1 + Σ ma[k] B^(k + 1). They stay stationary and invertible. Alone, with
    `.graph(noise=0)`, its likelihood is that of the differenced series. With both differences and an MA, it also has
    the node `<name>_differenced`.

    Examples
    --------
    >>> fit = gm.fit(gm.parts.sarima((1, 0, 1)).graph(noise=0), gm.datasets.us_growth()["gdp"])
    >>> fit.graph.params["sarima.ar"].round(2), fit.graph.params["sarima.ma"].round(2)
    (array([0.63]), array([-0.35]))
    """
    p, d, q = _orders("order", order, "(p, d, q)", 3)
    seasonal_p, seasonal_d, seasonal_q, period = _orders(
        "seasonal_order", seasonal_order or (0,) * 4, "(P, D, Q, period)", 4
    )
    if (seasonal_p or seasonal_d or seasonal_q) and period < 2:
        raise GraphError(f"The period in seasonal_order must be at least 2, not {period}.")
    _check_states(
        name,
        max(p + seasonal_p * period, q + seasonal_q * period) + d + seasonal_d * period,
        "Use lower orders, or `seasonal` with a few harmonics.",
    )
    differences = np.ones(1)
    for lag in [1] * d + [period] * seasonal_d:
        differences = np.convolve(differences, [1, *[0] * (lag - 1), -1])

    def declare(graph: Graph) -> Term:
        ar, ma = (
            _multiplied(name, kind, sign, count, seasonal_count, period)
            for kind, sign, count, seasonal_count in (("ar", -1, p, seasonal_p), ("ma", 1, q, seasonal_q))
        )
        state = graph.gaussian(f"{name}_state", bias=0, noise=_variance(noise), initial="stationary")
        for lag, weight in ar.items():
            graph.edge(state.lag(lag), state, weight)
        moving = [(state, 1), *((state.lag(lag), weight) for lag, weight in ma.items())]
        if len(differences) == 1:
            return _sum(graph, name, moving, "stationary"), 1
        differenced = _sum(graph, f"{name}_differenced", moving, "stationary") if ma else state
        summed = _sum(graph, name, [(differenced, 1)], "diffuse")
        for lag in np.flatnonzero(differences)[1:].tolist():
            graph.edge(summed.lag(lag), summed, -differences[lag])
        return summed, 1

    return Parts((name,), (declare,), len(differences) > 1)


def regression(on: str, dim: int = 1, *, weight: Any = None, columns: Columns = None) -> Parts:
    """A regression on an input: `<on>_effect = weight @ on`.

    Parameters
    ----------
    on : str
        The name of the input, which it declares.
    dim : int
        The input's size.
    weight : value, optional
        It is learnt unless given. Its key is like "price->y".
    columns : list, optional
        The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> graph = gm.parts.regression("price").graph()
    >>> gm.fit(graph, {"price": [0, 1, 2, 3], "y": [5.9, 4.1, 1.9, 0.1]}).graph.params["price->y"].round(2)
    array([[-1.96]])
    """
    _check_name(on, _ON)

    def declare(graph: Graph) -> Term:
        source, shared = _input(graph, on, dim, columns), Param() if weight is None else weight
        _sum(graph, f"{on}_effect", [(source, shared)])
        return source, shared  # the series reads the input itself, since EM can move a weight into a noisy node

    return Parts((f"{on}_effect",), (declare,))


def drifting_regression(on: str, dim: int = 1, *, noise: Any = None, columns: Columns = None) -> Parts:
    """A regression whose weights `<on>_weight` are random walks: `<on>_effect = on @ weight`.

    Parameters
    ----------
    on : str
        The name of the input, which it declares.
    dim : int
        The input's size.
    noise : value, optional
        A variance for each weight, learnt unless given. With 0 they are constant, and forecasts allow for their
        uncertainty.
    columns : list, optional
        The columns of a frame that hold it. By default its name, or `name[0]`, `name[1]`, ...

    Returns
    -------
    Parts
        A part, to add to others with `+`.

    Raises
    ------
    gm.GraphError
        If a size or a setting is not valid.

    Examples
    --------
    >>> graph = gm.parts.drifting_regression("price", noise=0).graph(bias=0, noise=1)
    >>> gm.infer(graph, {"price": [1, 2], "y": [3.0, 6.0]})["price_weight"].mean.ravel().round(2)
    array([3., 3.])
    """
    _check_name(on, _ON)

    def declare(graph: Graph) -> Term:
        source = _input(graph, on, dim, columns)
        weights = _walk(graph, f"{on}_weight", dim, "diag" if noise is None else _variance(noise))
        return _sum(graph, f"{on}_effect", [(weights, source)]), 1

    return Parts((f"{on}_effect",), (declare,))


def _orders(what: str, given: Any, form: str, count: int) -> tuple[int, ...]:
    if not isinstance(given, list | tuple) or len(given) != count or not all(is_whole(n) and n >= 0 for n in given):
        raise GraphError(f"`{what}` must be {form}, as whole numbers from 0, not {given!r:.60}.")
    return tuple(map(int, given))


def _multiplied(name: str, kind: str, sign: int, count: int, seasonal_count: int, period: int) -> dict[int, Expression]:
    """By lag, the coefficients of the product of a polynomial and a seasonal one, with the `sign` that each has."""
    role, factors = "autoregressive" if sign < 0 else "moving average", []
    for key, size, step in ((f"{name}.{kind}", count, 1), (f"{name}.seasonal_{kind}", seasonal_count, period)):
        coefficients = _variable(Param(np.zeros(size or 1)), key, is_guess=True, role=role)
        factors.append({step * (place + 1): coefficients[place] for place in range(size)})
    terms = [*factors[0].items(), *factors[1].items()]
    for (lag, one), (seasonal_lag, other) in product(*(factor.items() for factor in factors)):
        terms.append((lag + seasonal_lag, (one if sign > 0 else -one) * other))
    weights: dict[int, Expression] = {}
    for lag, term in sorted(terms, key=lambda pair: pair[0]):
        weights[lag] = weights[lag] + term if lag in weights else term
    return weights


def _variable(param: Param, name: str, **settings: Any) -> Expression:
    leaf = param.as_expression()
    return replace(leaf, head=replace(leaf.variables[0], name=param.name or name, **settings))


def _setting(given: Any, name: str, guess: float, bounds: tuple[float, float | None]) -> Any:
    """A number as it is, and otherwise a parameter of formulas."""
    if isinstance(given, Real):
        return float(given)
    param = Param() if given is None else given
    start = guess if param.start is None else param.start
    started = Param(start, free=param.free, prior=param.prior, name=param.name)
    return _variable(started, name, source=param, bounds=param.bounds or bounds, is_guess=param.start is None)


def _walk(graph: Graph, name: str, dim: int, noise: Any) -> Node:
    node = graph.gaussian(name, dim, bias=0, noise=noise, initial="diffuse")
    graph.edge(node.lag(1), node, 1)
    return node


def _sum(graph: Graph, name: str, terms: Sequence[tuple[Any, Any]], initial: str | None = None) -> Node:
    node = graph.gaussian(name, bias=0, noise=0, initial=initial)
    for parent, weight in terms:
        graph.edge(parent, node, weight)
    return node


def _input(graph: Graph, name: str, dim: int, columns: Columns) -> Node:
    if name not in graph:
        return graph.input(name, dim, columns=columns)
    if (graph[name].kind, graph[name].dim) != ("input", dim):
        raise GraphError(f"A regression on {name!r} needs an input of dim {dim!r}, but the graph has {graph[name]!r}.")
    return graph[name]


def _variance(given: Any) -> Any:
    return "spherical" if given is None else given


def _initial(damping: Any) -> str:
    return "diffuse" if isinstance(damping, Real) and damping == 1 else "stationary"


def _turn(period: float) -> np.ndarray:
    cos, sin = math.cos(2 * math.pi / period), math.sin(2 * math.pi / period)
    return np.array([[cos, sin], [-sin, cos]])


def _lags(name: str, what: str, given: Any) -> dict[int, Any]:
    is_list = isinstance(given, list | tuple) or np.ndim(given) == 1
    if not is_list and not (is_whole(given) and given >= 0):
        raise GraphError(f"`{what}` must be an order from 0, or a list of coefficients such as [0.5], not {given!r}.")
    _check_states(name, len(given) if is_list else given, f"Use a shorter `{what}`.")
    weights = enumerate(given if is_list else [None] * given, 1)
    return {lag: weight for lag, weight in weights if not (isinstance(weight, Real) and weight == 0)}


def _check_name(name: Any, what: str) -> None:
    if not isinstance(name, str) or not name:
        raise GraphError(f"{what} must be a string that is not empty, not {name!r:.40}.")


def _check_period(period: Any) -> None:
    if not isinstance(period, Real) or not 2 <= float(period) < math.inf:
        raise GraphError(f"A period must be a number of rows, at least 2, not {period!r}.")


def _check_damping(damping: Any) -> None:
    start = damping.start if isinstance(damping, Param) else damping
    if start is not None and not (
        isinstance(start, Real) and 0 < float(start) <= 1 and (start < 1 or start is damping)
    ):
        raise GraphError(f"damping must be above 0 and at most 1 (below 1 as a start), or None, not {damping!r}.")


def _check_states(name: str, count: int, remedy: str) -> None:
    if count > _MOST_STATES:
        raise TooLargeError(f"{name!r} would need {count:,} states, past the limit of {_MOST_STATES}. {remedy}")
