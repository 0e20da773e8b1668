"""The solver that `solver=None` stands for."""

from lipgo_jax._core.problem import Problem
from lipgo_jax._core.solver import AbstractSolver
from lipgo_jax._solvers.divide_and_descend import DivideAndDescend
from lipgo_jax._solvers.index.global_estimate import Index


def default_solver(problem: Problem) -> AbstractSolver:
    """`DivideAndDescend` for a box, and `Index` under inequality constraints."""
    for name, present in (("equalities", problem.equalities), ("integers", problem.integers)):
        if present:
            raise ValueError(
                f"The problem has {name}, for which there is no default solver. Give the solver "
                "Covering(lipschitz=..., eps=...), with a Lipschitz constant for each function "
                "(constraints, equalities, then the objective) and the accuracy wanted."
            )
    return Index() if problem.constraints else DivideAndDescend()
