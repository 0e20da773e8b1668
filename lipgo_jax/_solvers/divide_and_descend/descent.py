"""A local search in the unit cube, on quadratic models within an ellipsoid of trust.

The ellipsoid is centre + axes·s for |s| ≤ 1, and the model is a function of s. The ellipsoid
narrows where the model curves most, so that a narrow valley comes to look round.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lipgo_jax._core.control import repeat, select
from lipgo_jax._solvers.divide_and_descend import quadratic
from lipgo_jax._solvers.divide_and_descend.cube import Cube
from lipgo_jax._solvers.divide_and_descend.partition import FAILED
from lipgo_jax._solvers.divide_and_descend.quadratic import first, products, times

_MOST_DOUBT = 3.0
_MOST_ELONGATION = 1e7
_ROUGH_TRIALS, _POLISH_TRIALS = 20, 200  # times N + 1


class Plan(NamedTuple):
    """The next trial, and what the model expects of it."""

    point: Any
    fall: Any
    length: Any  # of its s
    doubtful: Any  # whether the points leave the model in doubt along some axis
    probes: Any  # whether it goes along that axis, and not to the model's minimum


class Descent(NamedTuple):
    active: Any
    polishes: Any
    trials: Any  # −1 before the first plan
    first_value: Any
    first_radius: Any
    centre: Any  # the lowest point so far
    value: Any
    points: Any  # up to 3N others
    values: Any  # FAILED marks a free place
    axes: Any
    inverse: Any  # of the axes
    hessian: Any
    disappointed: Any  # whether the last step fell much less than predicted
    excuses: Any  # the trials in a row that were blamed on the model
    turned: Any  # whether probes go uphill, since one failed downhill
    plan: Plan

    @property
    def reach(self) -> Float[Array, " dim"]:
        """The ellipsoid's half-width along each coordinate."""
        return jnp.sqrt(times(self.axes, self.axes))

    @property
    def exhausted(self) -> Bool[Array, ""]:
        allowed = jnp.where(self.polishes, _POLISH_TRIALS, _ROUGH_TRIALS)
        return self.trials >= allowed * (len(self.centre) + 1)


def start(
    centre: Array, value: Any, radius: Any, points: Array, values: Array, polishes: Any
) -> Descent:
    """From a centre, with 2N earlier trials for the first model."""
    dim = len(centre)
    return Descent(
        active=True,
        polishes=polishes,
        trials=-1,
        first_value=value,
        first_radius=radius,
        centre=centre,
        value=value,
        points=jnp.concatenate([points, jnp.zeros((dim, dim))]),
        values=jnp.concatenate([values, jnp.full(dim, FAILED)]),
        axes=jnp.eye(dim) * radius,
        inverse=jnp.eye(dim) / radius,
        hessian=jnp.zeros((dim, dim)),
        disappointed=False,
        excuses=0,
        turned=False,
        plan=Plan(centre, 0.0, 0.0, False, False),
    )


def advance(descent: Descent, value: Array, record: Array, cube: Cube, narrowing: float) -> Descent:
    """Learn the value at the planned point, if there is one; then plan a trial, or end.

    `record` is the lowest value of the whole search. A plan whose value is known costs no trial.
    """

    def turn(carry: Any) -> Any:
        descent, value, _ = carry
        descent = select(descent.trials < 0, descent, _learn(descent, value))
        descent = _plan(descent._replace(trials=descent.trials + 1), record, cube, narrowing)
        known = _known_value(descent)
        return descent, known, descent.active & (known < FAILED)

    return repeat(lambda carry: carry[2], turn, (descent, value, True))[0]


def _known_value(descent: Descent) -> Float[Array, ""]:
    point = descent.plan.point
    stored = jnp.min(jnp.where(jnp.all(descent.points == point, axis=1), descent.values, FAILED))
    return jnp.where(jnp.all(descent.centre == point), descent.value, stored)


def _plan(descent: Descent, record: Array, cube: Cube, narrowing: float) -> Descent:
    steps = _steps(descent)
    rises = jnp.where(descent.values < FAILED, descent.values - descent.value, 0.0)
    scale = jnp.max(jnp.abs(rises))
    scale = jnp.where(scale > 0, scale, 1.0)
    # Forget a curvature that came from huge values which have since left the set.
    hessian = descent.hessian / scale
    hessian = jnp.where(jnp.all(jnp.abs(hessian) < 1e4), hessian, 0.0)
    model = quadratic.fit(steps, rises / scale, hessian)
    step, fall = quadratic.minimize(model, descent.axes, -descent.centre, 1 - descent.centre)
    fall, length = fall * scale, jnp.sqrt(times(step, step))

    doubtful = jnp.max(model.doubt) > _MOST_DOUBT
    probes = (doubtful & descent.disappointed) | ~(fall > 0) | (length < 1e-4)
    move = jnp.where(probes, _probe(descent, model), times(descent.axes, step))
    point = cube.rounded(descent.centre + move)

    rough = 0.2 * (descent.value - record) + 0.001 * (descent.first_value - descent.value)
    enough = jnp.where(descent.polishes, 1e-15 * jnp.abs(descent.value), rough)
    settled = (descent.trials > 0) & ~doubtful & (length < 0.9) & (fall <= enough)
    smallest = jnp.where(descent.polishes, 0.0, 0.01 * descent.first_radius)
    has_room = jnp.any(descent.reach > jnp.maximum(smallest, cube.finest))
    descent = descent._replace(
        active=~settled & ~descent.exhausted & has_room,
        hessian=model.hessian * scale,
        plan=Plan(point, fall, length, doubtful, probes),
    )
    return _narrowed(descent, model.hessian, narrowing)


def _learn(descent: Descent, value: Array) -> Descent:
    """Take in the planned trial: resize the ellipsoid, and replace the farthest point."""
    planned, failed = descent.plan, value == FAILED
    ratio = (descent.value - value) / planned.fall
    disappointed = ~planned.probes & (ratio < 0.1)
    factor = jnp.maximum(jnp.where(ratio > 0.7, 2, 1) * planned.length, 0.5)
    factor = jnp.where(disappointed, jnp.maximum(planned.length / 2, 0.25), factor)
    factor = jnp.where(planned.probes, 0.25, factor)
    # A model in doubt is blamed before the size is, unless bounds or rounding keep it in doubt.
    excuses = jnp.where(planned.doubtful & (planned.probes | disappointed), descent.excuses + 1, 0)
    factor = jnp.where((excuses > 0) & (excuses <= len(descent.values)), 1.0, factor)
    factor = jnp.minimum(jnp.where(failed, 0.5, factor), 0.5 / jnp.max(descent.reach))

    is_new = ~failed & (_known_value(descent) == FAILED)
    new, old = (planned.point, value), (descent.centre, descent.value)
    (centre, lowest), (point, value) = select(value < descent.value, (new, old), (old, new))
    descent = descent._replace(centre=centre, value=lowest)
    steps = _steps(descent)
    distances = jnp.where(descent.values < FAILED, times(steps, steps), jnp.inf)
    replaced = first(distances == jnp.max(distances)) & is_new
    return descent._replace(
        points=jnp.where(replaced[:, None], point, descent.points),
        values=jnp.where(replaced, value, descent.values),
        axes=descent.axes * factor,
        inverse=descent.inverse / factor,
        hessian=descent.hessian * factor**2,
        disappointed=disappointed,
        excuses=excuses,
        turned=descent.turned ^ (failed & planned.probes),
    )


def _steps(descent: Descent) -> Float[Array, "3*dim dim"]:
    offsets = jnp.where(descent.values[:, None] < FAILED, descent.points - descent.centre, 0.0)
    return products(offsets, descent.inverse)


def _probe(descent: Descent, model: quadratic.Model) -> Float[Array, " dim"]:
    """The most doubtful axis: downhill, unless the other end leaves the cube less."""
    which = first(model.doubt == jnp.max(model.doubt))
    axis = times(descent.axes, which)
    axis = jnp.where((times(model.gradient, which) > 0) ^ descent.turned, -axis, axis)
    ends = descent.centre + np.array([[1.0], [-1.0]]) * axis
    outside = jnp.sum(jnp.maximum(jnp.abs(ends - 0.5) - 0.5, 0.0), axis=1)
    return jnp.where(outside[1] < outside[0], -axis, axis)


def _narrowed(descent: Descent, hessian: Array, narrowing: float) -> Descent:
    """Shorten the direction of most curvature by (that curvature / the r.m.s. one)^narrowing."""
    hessian = hessian / jnp.max(jnp.abs(hessian))
    squares = times(hessian, hessian)
    row = times(hessian, first(squares == jnp.max(squares)))
    direction = times(hessian, row)  # one step of the power method
    size = times(direction, direction)
    excess = size / (jnp.max(squares) * jnp.mean(squares))
    elongation = jnp.sum(descent.axes**2) * jnp.sum(descent.inverse**2)
    wanted = (excess > 1) & (elongation < _MOST_ELONGATION**2)
    direction = jnp.where(wanted, direction / jnp.sqrt(size), 0.0)
    factor = jnp.where(wanted, excess ** (-narrowing / 2), 1.0)

    def scaled(matrix: Array, factor: Array) -> Array:
        return matrix + (factor - 1) * times(matrix, direction)[:, None] * direction

    return descent._replace(
        axes=scaled(descent.axes, factor),
        inverse=scaled(descent.inverse.T, 1 / factor).T,
        hessian=scaled(scaled(descent.hessian, factor).T, factor),
    )
