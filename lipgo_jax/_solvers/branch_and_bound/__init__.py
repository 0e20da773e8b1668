from lipgo_jax._solvers.branch_and_bound.solver import IndexBranchAndBound, Piyavskii

__all__ = ["IndexBranchAndBound", "Piyavskii"]
