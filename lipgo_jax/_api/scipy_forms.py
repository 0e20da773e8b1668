"""SciPy's forms of bounds and constraints, as ours."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from lipgo_jax._core.checks import UsageError, check_choice
from lipgo_jax._core.problem import as_box

Function = Callable[[Float[np.ndarray, " dim"]], float]


def read_bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        if hasattr(bounds, "lb"):
            return as_box(bounds.lb, bounds.ub)
        pairs = np.array(list(bounds) if np.iterable(bounds) else bounds, float)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"they have shape {pairs.shape}.")
        return as_box(*pairs.T)
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"bounds must be a finite (lower, upper) pair for each variable, or a Bounds: {error}"
        ) from None


def _two_sided(name: str, constraint: Any, dim: int) -> tuple[Callable[..., Any], Any, Any]:
    """A constraint as lb ≤ function(x) ≤ ub."""
    if isinstance(constraint, dict):
        for key in constraint:
            check_choice(f"a key of {name}", key, ("type", "fun", "jac", "args"))
        kind = str(constraint.get("type")).lower()
        check_choice(f'{name}["type"]', kind, ("ineq", "eq"))
        if not callable(fun := constraint.get("fun")):
            raise UsageError(f'{name} has no function. Give one as "fun".')
        args = constraint.get("args", ())
        args = args if isinstance(args, tuple | list) else (args,)
        return (lambda x: fun(x, *args)), 0.0, (np.inf if kind == "ineq" else 0.0)
    if hasattr(constraint, "A"):
        if constraint.A.shape[-1] != dim:
            raise ValueError(
                f"{name} has a matrix of shape {constraint.A.shape}. Give it {dim} columns."
            )
        return (lambda x: constraint.A @ x), constraint.lb, constraint.ub
    if hasattr(constraint, "fun"):
        return constraint.fun, constraint.lb, constraint.ub
    raise UsageError(
        f'{name} is a {type(constraint).__name__}. Give {{"type": "ineq", "fun": g}} for '
        "g(x) ≥ 0, a NonlinearConstraint or a LinearConstraint."
    )


class _Constraint:
    """One SciPy constraint. Its entries count as one function: the worst of them."""

    def __init__(self, name: str, constraint: Any, dim: int):
        self._name = name
        self._function, lower, upper = _two_sided(name, constraint, dim)
        self._lower, self._upper = np.broadcast_arrays(np.ravel(lower) * 1.0, np.ravel(upper) * 1.0)
        if not np.all(self._lower <= self._upper):
            raise ValueError(f"{name} has lb={lower} and ub={upper}. Give lb ≤ ub in each entry.")
        self._equal = self._lower == self._upper
        self._has_lower = ~self._equal & np.isfinite(self._lower)
        self._has_upper = ~self._equal & np.isfinite(self._upper)
        self.has_inequalities = np.any(self._has_lower | self._has_upper)
        self.has_equalities = np.any(self._equal)
        self._last = np.empty(0)

    def _call(self, x: np.ndarray) -> np.ndarray:
        values = np.ravel(self._function(x))
        if (
            values.dtype.kind not in "iuf"
            or len(self._lower) not in (1, len(values))
            or not len(values)
        ):
            raise UsageError(
                f"{self._name} returned {values!r}. Make it return real numbers, as many as it has "
                "bounds, or NaN where it fails."
            )
        return values.astype(float)

    @staticmethod
    def _where(mask: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values[np.broadcast_to(mask, values.shape)]

    def inequality(self, x: np.ndarray) -> float:
        self._last = values = self._call(x)
        with np.errstate(invalid="ignore"):
            below, above = self._lower - values, values - self._upper
        excess = np.r_[self._where(self._has_lower, below), self._where(self._has_upper, above)]
        # An entry may be undefined where another is violated.
        return float(np.nanmax(excess) if np.any(excess > 0) else excess.max())

    def equality(self, x: np.ndarray) -> float:
        values = self._last if self.has_inequalities else self._call(x)
        residuals = self._where(self._equal, values - self._lower)
        return float(residuals[0] if len(residuals) == 1 else np.abs(residuals).max())


def read_constraints(constraints: Any, dim: int) -> tuple[list[Function], list[Function]]:
    """The functions that must be ≤ 0, and those that must be 0. Call them in this order."""
    if isinstance(constraints, dict) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    read = [_Constraint(f"constraints[{i}]", one, dim) for i, one in enumerate(constraints)]
    return (
        [one.inequality for one in read if one.has_inequalities],
        [one.equality for one in read if one.has_equalities],
    )
