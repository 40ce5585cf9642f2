"""What the user asked for: a method, and how to run it."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from gmengine.errors import Error, suggestion
from gmengine.graph.nodes import is_whole

DEFAULT_MEMORY_LIMIT = 4e9
METHODS = ("auto", "exact", "structured", "mean_field", "gibbs", "loopy", "collapse", "quadrature", "particles")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Settings of the approximate methods. Each method reads those that concern it.

    Parameters
    ----------
    max_sweeps : int
        The most sweeps over the groups, for "structured", "mean_field" and "loopy".
    tol : float
        The gain in the bound for each row at which they stop. For "loopy", the change in any belief.
    starts : int
        The annealed starts of "structured" and "mean_field". Each stretch of rows keeps the best of them.
    damping : float
        The share of its old value that a message of "loopy" keeps.
    chains : int
        The chains of "gibbs", which start near the structured solution.
    draws, burn_in : int
        The sweeps that each of those keeps, and those that it discards first.
    particles : int
        Their number, for each sequence.
    check : bool
        Whether to compare the result with a better method's on some rows, and warn if they differ.

    Raises
    ------
    gm.Error
        If a setting is out of its range.

    Examples
    --------
    >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
    >>> gm.infer(mixture, [3.0], method="gibbs", tuning=gm.Tuning(draws=50, burn_in=10)).exact
    False
    """

    max_sweeps: int = 500  # structured, mean_field, loopy
    tol: float = 1e-9  # on a sweep's gain in the bound for each row; for loopy, on the change in any belief
    starts: int = 3  # structured, mean_field
    damping: float = 0.3  # loopy: the share of its old value that a message keeps
    chains: int = 4  # gibbs
    draws: int = 300  # gibbs: kept from each chain
    burn_in: int = 100  # gibbs
    particles: int = 2000
    check: bool = True  # whether to compare an approximation with a better method on some of the rows

    def __post_init__(self) -> None:
        for name, least in (
            ("max_sweeps", 1),
            ("starts", 1),
            ("chains", 1),
            ("draws", 10),
            ("burn_in", 0),
            ("particles", 10),
        ):
            if not is_whole(value := getattr(self, name)) or value < least:
                raise Error(f"Tuning's {name} must be a whole number of at least {least}, not {value!r}.")
        if not isinstance(self.check, bool):
            raise Error(f"Tuning's check must be True or False, not {self.check!r}.")
        for name in ("tol", "damping"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= float(value) < 1:
                raise Error(f"Tuning's {name} must be a number from 0 and below 1, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Request:
    method: str = "auto"
    seed: int | None = 0
    memory_limit: float = DEFAULT_MEMORY_LIMIT
    groups: Any = None
    given_tuning: Tuning | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHODS:
            raise Error(f"There is no method {self.method!r}. {suggestion(self.method, METHODS)}")
        if self.seed is not None and not (is_whole(self.seed) and self.seed >= 0):
            raise Error(f"seed must be a whole number from 0, or None for a fresh one, not {self.seed!r}.")
        limit = self.memory_limit
        if isinstance(limit, bool) or not isinstance(limit, Real) or not limit > 0:
            raise Error(f"memory_limit must be a positive number of bytes, not {limit!r}.")
        if self.groups is not None and self.method not in ("auto", "structured", "gibbs", "loopy"):
            raise Error(f"The method {self.method!r} takes no groups. Use 'structured', 'gibbs' or 'loopy'.")
        if not isinstance(self.given_tuning, Tuning | None):
            raise Error(f"tuning must be a gm.Tuning, as in gm.Tuning(draws=1000), not {self.given_tuning!r}.")

    @property
    def tuning(self) -> Tuning:
        return self.given_tuning or Tuning()
