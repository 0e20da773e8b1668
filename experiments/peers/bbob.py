"""The 24 BBOB functions of the `ioh` package, and other libraries' optimizers on them."""

import contextlib
import warnings

import ioh
import numpy as np
from scipy import optimize

TARGETS = 10.0 ** np.arange(2, -7, -1)
TRIALS_A_VARIABLE = 1000


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Scored:
    """A function's height above its minimum, which keeps the lowest seen within the budget."""

    def __init__(self, number, instance, dim):
        self.function = ioh.get_problem(number, instance, dim)
        self.minimum, self.seed = self.function.optimum.y, 100 * instance + number
        self.dim, self.bounds, self.budget = dim, [(-5.0, 5.0)] * dim, TRIALS_A_VARIABLE * dim
        self.calls, self.lowest = 0, np.inf

    def quietly(self, x):
        value = self.function(x)
        self.calls += 1
        if self.calls <= self.budget:
            self.lowest = min(self.lowest, value - self.minimum)
        return value

    def __call__(self, x):
        if self.calls >= self.budget or self.lowest <= TARGETS[-1]:
            raise Finished
        return self.quietly(x)


def share_reached(optimizer, number, instance, dim):
    f = Scored(number, instance, dim)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        optimizer(f)
    return float(np.mean(f.lowest <= TARGETS))


def direct(f):
    limits = {"maxfun": f.budget, "maxiter": f.budget, "vol_tol": 0, "len_tol": 0}
    optimize.direct(f.quietly, f.bounds, **limits)


def dual_annealing(f):
    optimize.dual_annealing(f, f.bounds, maxiter=f.budget, seed=f.seed)


def differential_evolution(f):
    optimize.differential_evolution(f, f.bounds, tol=0, seed=f.seed)


def shgo(f):
    """With as many refinements as leave half of the budget to its local searches."""
    samples = [(2**k + 1) ** f.dim + 2 ** (k * f.dim) for k in range(12)]
    optimize.shgo(f, f.bounds, iters=max(1, sum(n <= f.budget / 2 for n in samples)))


def nlopt_ags(f):
    import nlopt

    search = nlopt.opt(nlopt.GN_AGS, f.dim)
    search.set_lower_bounds(-5.0)
    search.set_upper_bounds(5.0)
    search.set_maxeval(f.budget)
    search.set_min_objective(lambda x, _: f.quietly(x))
    search.optimize(np.zeros(f.dim))


def restarted_cma(f):
    """IPOP-CMA-ES: each restart begins at a random point, with twice the population."""
    import cma

    random = np.random.default_rng(f.seed)
    options = {"bounds": [-5, 5], "seed": f.seed, "verbose": -9, "verb_log": 0}
    cma.fmin2(f, lambda: random.uniform(-4, 4, f.dim), 2.0, options, restarts=20)


PEERS = {
    "SciPy direct": direct,
    "SciPy dual_annealing": dual_annealing,
    "SciPy differential_evolution": differential_evolution,
    "SciPy shgo": shgo,
    "NLopt AGS": nlopt_ags,
    "CMA-ES with restarts": restarted_cma,
}
