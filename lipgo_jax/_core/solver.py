"""The protocol between a method and the engine."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lipgo_jax._core.checks import UsageError, suggest

HEADROOM = 8
"""The engine keeps at least this many rows of every table free beyond `rows_in_use`."""


class Setup(eqx.Module):
    """What a method knows of its problem. Fixed variables have been taken out."""

    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    capacity: int = eqx.field(static=True)
    """The rows to give each `Table` and `MaxTree`: a power of two."""
    num_constraints: int = eqx.field(static=True, default=0)
    num_equalities: int = eqx.field(static=True, default=0)
    num_criteria: int = eqx.field(static=True, default=1)
    integers: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def num_functions(self) -> int:
        return self.num_constraints + self.num_equalities + 1

    def per_function(self, name: str, setting: Any) -> Float[Array, " functions"]:
        """A setting given as one number or as a sequence, with one entry for each function."""
        values = jnp.asarray(setting, float)
        if values.shape not in ((), (self.num_functions,)):
            raise ValueError(
                f"{name} has {values.size} entries, but the problem has {self.num_functions} "
                "function(s). Give one number, or one for each: constraints, equalities, then "
                "the objective."
            )
        return jnp.broadcast_to(values, (self.num_functions,))


class Trial(NamedTuple):
    """One evaluated point. Its values are clipped to ±1e280, so that slopes cannot overflow."""

    x: Float[Array, " dim"]
    value: Float[Array, ""]
    """The value of function number `index`, so the objective's if feasible. NaN if failed."""
    index: Int[Array, ""]  # type: ignore[assignment]
    """The first violated function, counted from 1; else `num_functions`. 0 if failed."""
    failed: Bool[Array, ""]
    """Whether a function gave NaN or an infinity."""
    feasible: Bool[Array, ""]
    values: Float[Array, " functions+criteria-1"]
    """Constraints, equalities, then the objective's criteria; NaN where not evaluated."""
    improved: Bool[Array, ""]
    """Whether this is the best trial so far."""
    best_value: Float[Array, ""]
    """The lowest feasible value so far, this trial included; inf if there is none."""
    worst_value: Float[Array, ""]
    """The highest one, which can stand in for a failed trial; −inf if there is none."""
    gradient: Float[Array, " dim"] | None
    """The objective's, if the solver has `needs_gradient`."""


class Conclusion(NamedTuple):
    """What a method can say at the end, beyond the best trial."""

    lower_bound: ArrayLike = -jnp.inf
    infeasible: ArrayLike = False
    """Whether the given constants prove that no point is feasible."""
    slope_seen: ArrayLike = 0.0
    """For each function, a slope that contradicts its given constant; else 0."""
    gradient_slope_seen: ArrayLike = 0.0
    """The same for the constant of the objective's gradient."""
    upper_bound_refuted: ArrayLike = False
    """Whether the given constants prove a given upper bound of the minimum wrong."""
    unproved: ArrayLike = False
    """Whether a method that usually proves its answer could not."""
    answer: tuple[Array, Array] | None = None
    """The point and value to return, if they are not those of the best trial."""


class AbstractSolver(eqx.Module):
    """A method: immutable settings, and pure functions over a state of fixed shape.

    The engine calls `init`, and then `ask` and `tell` once for each trial. While the state is
    `stale` it calls `refresh` instead. Only the first three have to be written. Settings that are
    floats are traced, so other values of them need no new compilation.
    """

    stops_at_violation: ClassVar[bool] = True
    """Whether a trial ends at the first violated constraint, or evaluates every function."""
    proves_bounds: ClassVar[bool] = False
    """Whether `conclude` gives a certificate. The engine withdraws it after a failed trial."""

    def __new__(cls, *values: Any, **settings: Any) -> Self:
        if getattr(cls, "__dataclass_params__").init:  # noqa: B009
            known = [field.name for field in dataclasses.fields(cls)]
            for name in settings.keys() - known:
                raise UsageError(f"{cls.__name__} has no setting {name!r}. {suggest(name, known)}")
        return super().__new__(cls)

    @abc.abstractmethod
    def init(self, setup: Setup) -> Any:
        """The state before the first trial: a pytree of arrays, tables and trees."""

    @abc.abstractmethod
    def ask(self, setup: Setup, state: Any) -> Float[Array, " dim"]:
        """The next point to try."""

    @abc.abstractmethod
    def tell(self, setup: Setup, state: Any, trial: Trial) -> Any:
        """The state after the trial at the point that `ask` gave."""

    def stale(self, setup: Setup, state: Any) -> ArrayLike:
        """Whether `refresh` has work to do before the next trial."""
        return False

    def refresh(self, setup: Setup, state: Any) -> Any:
        """Do one small piece of that work, such as one block of characteristics."""
        return state

    def converged(self, setup: Setup, state: Any) -> ArrayLike:
        """Whether the method has ended. It counts only when the state is not stale."""
        return False

    def conclude(self, setup: Setup, state: Any) -> Conclusion:
        """Called when the search ends, for whatever reason."""
        return Conclusion()

    def check(self, setup: Setup) -> None:
        """Refuse a problem that the method cannot handle. By default, any but a plain box."""
        self.refuse(setup, "constraints", "equalities", "integers")

    def refuse(self, setup: Setup, *features: str) -> None:
        """Raise if the problem has one of "constraints", "equalities" and "integers"."""
        covering = "Covering, with Lipschitz constants"
        present = {
            "equalities": (setup.num_equalities, covering),
            "integers": (setup.integers, covering),
            "constraints": (setup.num_constraints, f"Index, or {covering}"),
        }
        for feature, (found, remedy) in present.items():
            if found and feature in features:
                raise ValueError(f"{type(self).__name__} cannot handle {feature}. Use {remedy}.")

    def rows_in_use(self, setup: Setup, state: Any, trials: Int[Array, ""]) -> Int[Array, ""]:
        """The rows that the fullest table holds: at most `trials`, less if rows are reused."""
        return trials

    def is_local(self, setup: Setup, state: Any) -> ArrayLike:
        """Whether a local rule chose the point of `ask`, for `History.local`."""
        return False

    @property
    def feasibility_tolerance(self) -> ArrayLike:
        """The largest violation that still counts as feasible."""
        return 0.0

    @property
    def needs_gradient(self) -> bool:
        return False
