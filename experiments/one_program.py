"""Many problems behind the same functions, so that a solver compiles once for all of them."""

import functools

from jax import lax

import lipgo_jax as lg


def _switch(functions, x, number):
    return lax.switch(number, functions, x)


def sharing_functions(problems):
    """The same problems by name. Those with as many variables and constraints share a program."""
    groups = {}
    for name, problem in problems.items():
        groups.setdefault((problem.dim, len(problem.constraints)), {})[name] = problem
    shared = {}
    for group in groups.values():
        columns = zip(*[(*p.constraints, p.objective) for p in group.values()], strict=True)
        *constraints, objective = [functools.partial(_switch, column) for column in columns]
        for number, (name, problem) in enumerate(group.items()):
            box = problem.lower, problem.upper
            shared[name] = lg.Problem(objective, *box, constraints=constraints, args=(number,))
    return {name: shared[name] for name in problems}
