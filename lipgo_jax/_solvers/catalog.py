"""The methods by name."""

import contextlib
import importlib

from lipgo_jax._core.solver import AbstractSolver

METHODS: dict[str, type[AbstractSolver]] = {}
for _home, _name in [
    ("index.global_estimate", "Index"),
    ("index.dual", "IndexDual"),
    ("index.local_tuning", "IndexLocalTuning"),
    ("diagonal", "Diagonal"),
    ("divide_and_descend", "DivideAndDescend"),
    ("direct", "Direct"),
    ("branch_and_bound", "IndexBranchAndBound"),
    ("branch_and_bound", "Piyavskii"),
    ("covering.solver", "Covering"),
]:
    with contextlib.suppress(ImportError, AttributeError):
        METHODS[_name] = getattr(importlib.import_module(f"lipgo_jax._solvers.{_home}"), _name)
