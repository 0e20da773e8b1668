"""Tracing a problem's functions, which checks them and gives the key to compiled programs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, Float

from lipgo_jax._core.checks import UsageError
from lipgo_jax._core.problem import Problem

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_LABELS = ("name", "ctx_mesh")  # parameters of an inner jit that do not change what it computes


def size_of(variable: Any) -> int:
    return variable.aval.size


class TracedFunction:
    """One object for all functions that compute the same, whichever Python objects they were.

    So a fresh lambda compiles nothing, and a function whose globals changed is never stale.
    """

    jaxpr: Jaxpr

    @property
    def size(self) -> int:
        return size_of(self.jaxpr.outvars[0])

    def __call__(self, constants: list[Any], x: Array, args: Any) -> Float[Array, " size"]:
        return jax.core.eval_jaxpr(self.jaxpr, constants, x, *jax.tree.leaves(args))[0]


@functools.lru_cache(maxsize=512)
def _with_fingerprint(fingerprint: tuple[Any, ...]) -> TracedFunction:
    return TracedFunction()


@functools.lru_cache(maxsize=512)  # JAX reuses the jaxprs of inner jits, so they are read once
def _intern(jaxpr: Jaxpr, owner: Any) -> TracedFunction:
    function = _with_fingerprint(_fingerprint(jaxpr, owner))
    vars(function).setdefault("jaxpr", jaxpr)
    return function


def inner_jaxprs(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The jaxpr and all those nested in it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for entry in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(entry, ClosedJaxpr | Jaxpr):
                    yield from inner_jaxprs(_opened(entry))


def _opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _fingerprint(jaxpr: Jaxpr, owner: Any) -> tuple[Any, ...]:
    """All that a jaxpr computes. Callbacks and the like are known only by their `owner`."""
    numbers: dict[Any, int] = {}

    def describe(thing: Any) -> Any:
        if isinstance(thing, tuple | list):
            return tuple(map(describe, thing))
        if isinstance(thing, ClosedJaxpr | Jaxpr):
            constants = describe(getattr(thing, "consts", ()))
            return _intern(_opened(thing), owner), constants
        if isinstance(thing, jax.core.Tracer):
            return id(thing)
        if isinstance(thing, np.ndarray | jax.Array):
            return thing.shape, np.asarray(thing).tobytes()
        if callable(thing) or hasattr(thing, "call_wrapped") or thing.__hash__ is None:
            return owner
        return thing

    def variable(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (
            equation.primitive.name,
            tuple(map(variable, (*equation.invars, *equation.outvars))),
            describe([value for name, value in equation.params.items() if name not in _LABELS]),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(variable, jaxpr.outvars))


def trace(problem: Problem, *, vector_objective: bool) -> tuple[tuple[TracedFunction, ...], Any]:
    """The functions in the order of evaluation, and the arrays that each closes over."""
    arrays, other_args = eqx.partition(problem.args, eqx.is_array)
    shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)

    def trace_one(name: str, function: Callable[..., Any]) -> ClosedJaxpr:
        def checked(x: Array, arrays: Any) -> Array:
            output = function(x, *eqx.combine(arrays, other_args))
            if output is None or jnp.iscomplexobj(value := jnp.asarray(output)):
                returned = "None" if output is None else "a complex number"
                raise UsageError(f"{name} returned {returned}. Make it return one real number.")
            if value.size != 1 and not (name == "objective" and vector_objective):
                remedy = "use pareto for several criteria"
                remedy = remedy if name == "objective" else "list each entry as its own function"
                raise ValueError(
                    f"{name} returned a vector of shape {value.shape}. Make it return one "
                    f"number (a scalar), or {remedy}."
                )
            return value.astype(float).reshape(-1)

        try:
            return jax.make_jaxpr(checked)(jax.ShapeDtypeStruct((problem.dim,), float), shapes)
        except _NOT_TRACEABLE as error:
            raise UsageError(
                f"JAX cannot trace {name}: it uses NumPy, math or a Python `if` on x or args. "
                "Write it with jax.numpy, or pass it as it is to lipgo_jax.minimize."
            ) from error

    named = {f"constraints[{i}]": function for i, function in enumerate(problem.constraints)}
    named |= {f"equalities[{i}]": function for i, function in enumerate(problem.equalities)}
    named["objective"] = problem.objective
    closed = [trace_one(name, function) for name, function in named.items()]
    traced = tuple(_intern(one.jaxpr, problem._functions) for one in closed)
    return traced, [list(c.consts) for c in closed]
