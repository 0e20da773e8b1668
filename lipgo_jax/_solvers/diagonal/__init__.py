from lipgo_jax._solvers.diagonal.solver import Diagonal

__all__ = ["Diagonal"]
