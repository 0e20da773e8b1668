from lipgo_jax._solvers.divide_and_descend.solver import DivideAndDescend

__all__ = ["DivideAndDescend"]
