"""NLopt's C++ solvers on compiled GKLS functions, through the C interface of PyPI's wheel."""

import ctypes as c
import functools
import os
import subprocess
import tempfile
from pathlib import Path

import nlopt
import numpy as np

DOUBLES = c.POINTER(c.c_double)


class Function(c.Structure):
    _fields_ = (
        ("num_minima", c.c_int),
        ("centres", DOUBLES),
        ("radii", DOUBLES),
        ("values", DOUBLES),
        ("sign", c.c_double),
        ("level", c.c_double),
        ("optimizer", c.c_void_p),
        ("force_stop", c.c_void_p),
        ("minimizer", DOUBLES),
        ("radius", c.c_double),
        ("euclidean", c.c_int),
        ("calls", c.c_long),
        ("budget", c.c_long),
        ("solved_at", c.c_long),
    )


@functools.cache
def libraries():
    """NLopt, and gkls.c built with the machine's C compiler."""
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "gkls.so"), Path(__file__).with_name("gkls.c")
        flags = ["-O2", "-shared", "-fPIC", "-o", built, source, "-lm"]
        subprocess.run([os.environ.get("CC", "cc"), *flags], check=True)
        library = c.CDLL(nlopt._nlopt.__file__)
        library.nlopt_create.restype = c.c_void_p
        return library, c.CDLL(str(built))


def doubles(array):
    return (c.c_double * np.size(array))(*np.ravel(array))


def function(surface, sign=1.0, level=0.0):
    """sign · (G − level), for the surface in the `args` of one GKLS problem."""
    dim = len(surface.vertex)
    centres = np.vstack([surface.vertex, surface.centres.T])
    radii = np.r_[0, np.sqrt(surface.squared_radii)]
    values = np.r_[0, surface.basins[:, 2 * dim]]
    return Function(len(radii), doubles(centres), doubles(radii), doubles(values), sign, level)


def search(functions, minimizer, *, radius, max_trials, euclidean=False, r=None, density=None):
    """Trials to the first within `radius` of the minimizer: AGS with this `r`, or else DIRECT.

    `functions` are the constraints and then the objective, on the box [−1, 1]^N.
    """
    library, compiled = libraries()
    dim = len(minimizer)
    if r is not None:
        c.c_double.in_dll(library, "ags_r").value = r
        c.c_double.in_dll(library, "ags_eps").value = 0.0
        c.c_uint.in_dll(library, "evolvent_density").value = density or min(12, 52 // dim)
    optimizer = c.c_void_p(library.nlopt_create(nlopt.GN_AGS if r else nlopt.GN_DIRECT, dim))
    first = functions[0]
    first.optimizer, first.force_stop = optimizer, c.cast(library.nlopt_force_stop, c.c_void_p)
    first.minimizer, first.radius, first.euclidean = doubles(minimizer), radius, euclidean
    first.calls, first.budget, first.solved_at = 0, max_trials, 0
    library.nlopt_set_lower_bounds1(optimizer, c.c_double(-1))
    library.nlopt_set_upper_bounds1(optimizer, c.c_double(1))
    library.nlopt_set_maxeval(optimizer, max_trials)
    for constraint in functions[:-1]:
        library.nlopt_add_inequality_constraint(
            optimizer, compiled.evaluate, c.byref(constraint), c.c_double(0)
        )
    library.nlopt_set_min_objective(optimizer, compiled.evaluate, c.byref(functions[-1]))
    library.nlopt_optimize(optimizer, doubles(np.zeros(dim)), c.byref(c.c_double()))
    library.nlopt_destroy(optimizer)
    return first.solved_at or first.calls
