"""Deterministic Lipschitz global optimization on JAX."""

import importlib
from typing import Any

_HOMES = {
    "_api.solve": "solve solve_batch",
    "_api.search": "Search",
    "_api.minimize": "minimize",
    "_api.penalty": "solve_with_penalty",
    "_api.covering": "pareto solve_system minimax solve_with_rising_constants",
    "_core.evolvent": "Evolvent",
    "_core.max_tree": "MaxTree",
    "_core.penalty": "penalize",
    "_core.problem": "Problem stack",
    "_core.solution": "History Solution Status",
    "_core.solver": "AbstractSolver Setup Trial",
    "_core.stop": "NearMinimizer ValueBelow",
    "_core.table": "Table",
    "_report.front": "plot_front",
    "_report.own_problem": "plot_progress plot_trials",
    "_solvers.index.global_estimate": "Index",
    "_solvers.index.dual": "IndexDual",
    "_solvers.index.local_tuning": "IndexLocalTuning",
    "_solvers.diagonal": "Diagonal",
    "_solvers.divide_and_descend": "DivideAndDescend",
    "_solvers.direct": "Direct",
    "_solvers.branch_and_bound": "IndexBranchAndBound Piyavskii",
    "_solvers.covering.solver": "Covering",
    "_suites.gkls": "gkls",
    "_suites.grishagin": "grishagin",
    "_suites.constrained_gkls": "constrained_gkls",
    "_suites.index_problems": "shifted_annuli",
    "_suites.named": "named_problem named_lipschitz",
    "_sweep.api": "sweep",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'lipgo_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lipgo_jax.{_HOME_OF[name]}"), name)
