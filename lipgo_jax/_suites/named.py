"""The papers' own problems, by name."""

import importlib
import importlib.util
from collections.abc import Callable

from lipgo_jax._core.checks import check_choice
from lipgo_jax._core.problem import Problem

PROBLEMS: dict[str, Callable[[], Problem]] = {}
LIPSCHITZ: dict[str, tuple[float, ...]] = {}
for _paper in ("index", "diagonal", "ibba", "covering"):
    if importlib.util.find_spec(_name := f"lipgo_jax._suites.{_paper}_problems"):
        PROBLEMS |= importlib.import_module(_name).PROBLEMS
        LIPSCHITZ |= getattr(importlib.import_module(_name), "LIPSCHITZ", {})


def named_problem(name: str) -> Problem:
    """A test problem of one of the papers, such as "index-1", "diagonal-7" or "ibba-D3"."""
    check_choice("name", name, PROBLEMS)
    return PROBLEMS[name]()


def named_lipschitz(name: str) -> tuple[float, ...]:
    """Valid Lipschitz constants of a named problem's functions, in the order of evaluation."""
    check_choice("name", name, LIPSCHITZ)
    return LIPSCHITZ[name]
