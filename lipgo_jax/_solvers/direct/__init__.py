from lipgo_jax._solvers.direct.solver import Direct

__all__ = ["Direct"]
