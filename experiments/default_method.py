"""The default solver against the published GKLS records, DIRECT, and other libraries on BBOB.

Each section writes a table to results/default_method/. It needs the `benchmark` extra, and a C
compiler for `speed`. A whole run takes about a quarter of an hour on one core.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import polars as pl
from peers import bbob

import lipgo_jax as lg
from lipgo_jax._report.formats import as_markdown

HERE = Path(__file__).parent
OUT = HERE.parent / "results" / "default_method"
MAX_TRIALS = 1_000_000
RECORDS = json.loads((HERE / "published" / "gkls_records.json").read_text("utf-8"))["classes"]
HALF_WIDTH = {entry["dim"]: entry["half_width"] for entry in RECORDS}
HELD_OUT_INSTANCES = {2: [6, 7, 8], 3: [6, 7, 8], 5: [6, 7, 8], 10: [6]}  # for each N
OTHER_TYPES = [("ND", 15), ("D2", 30), ("ND", 50)]  # kind, minima

# The constants of the method were chosen on these classes and BBOB's instances 1 to 3.
TUNING_CLASSES = [  # dim, distance, radius, minima, kind
    (2, 0.80, 0.22, 9, "D"),
    (2, 0.85, 0.11, 12, "D"),
    (2, 0.80, 0.15, 40, "ND"),
    (2, 0.85, 0.21, 18, "ND"),
    (2, 0.85, 0.21, 45, "ND"),
    (2, 0.85, 0.21, 45, "D2"),
    (3, 0.70, 0.21, 11, "D"),
    (3, 0.85, 0.18, 9, "D"),
    (3, 0.80, 0.20, 25, "ND"),
    (3, 0.70, 0.21, 45, "ND"),
    (4, 0.60, 0.22, 12, "D"),
    (4, 0.85, 0.22, 11, "D"),
    (4, 0.70, 0.21, 40, "ND"),
    (5, 0.70, 0.32, 9, "D"),
    (5, 0.60, 0.23, 12, "D"),
    (5, 0.70, 0.31, 20, "ND"),
    (5, 0.70, 0.31, 45, "ND"),
]


class Variant(lg.DivideAndDescend):
    """The method with some constants as settings, so that its variants share one program."""

    _deep_share: float = lg.DivideAndDescend._deep_share
    _polish_delay: float = lg.DivideAndDescend._polish_delay
    _narrowing: float = lg.DivideAndDescend._narrowing
    descends: float = 1.0
    two_levels: float = 0.0

    def _may_descend(self, setup, state, cell):
        return super()._may_descend(setup, state, cell) & (self.descends > 0)

    def _levels(self, setup):
        return jnp.where(self.two_levels > 0, 2, super()._levels(setup))


VARIANTS = {
    "the whole method": Variant(),
    "no descents but the polish": Variant(descends=0.0),
    "no polish": Variant(_polish_delay=np.inf),
    "no deep rounds": Variant(_deep_share=0.0),
    "every round deep": Variant(_deep_share=1.0),
    "two levels a round": Variant(two_levels=1.0),
    "a ball of trust, never narrowed": Variant(_narrowing=0.0),
}


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def numbers(options):
    return range(1, 11 if options.quick else 101)


def some(options, whole):
    return whole[:1] if options.quick else whole


def trials_to_solve(problems, solver, workers):
    """The mean, with the cap for an unsolved problem, and the number solved."""
    stop = lg.NearMinimizer(HALF_WIDTH[problems.dim])
    found = lg.solve_batch(problems, solver, max_trials=MAX_TRIALS, stop=stop, workers=workers)
    return float(found.trials.mean()), int(np.sum(found.status == lg.Status.TARGET_REACHED))


def standard(options):
    rows = []
    for entry in RECORDS[:2] if options.quick else RECORDS:
        problems = lg.gkls(entry["dim"], entry["difficulty"], numbers=numbers(options))
        mean, solved = trials_to_solve(problems, None, options.workers)
        rows.append(entry | {"mean": mean, "solved": solved, "share": mean / entry["lowest_mean"]})
    share = geometric_mean([row["share"] for row in rows])
    return rows, f"Geometric mean of the shares: {share:.3f}."


def other_types(options):
    rows = []
    for dim, (kind, minima) in some(options, list(itertools.product(HALF_WIDTH, OTHER_TYPES))):
        problems = lg.gkls(dim, kind=kind, num_minima=minima, numbers=numbers(options))
        row = {"dim": dim, "kind": kind, "minima": minima}
        for name, solver in (("default", None), ("DIRECT", lg.Direct())):
            row[name], row[f"{name} solved"] = trials_to_solve(problems, solver, options.workers)
        rows.append(row | {"share": row["default"] / row["DIRECT"]})
    shares = [row["share"] for row in rows]
    return rows, f"Shares: geometric mean {geometric_mean(shares):.3f}, largest {max(shares):.3f}."


def through_minimize(solver):
    return lambda f: lg.minimize(f, f.bounds, method=solver, maxfev=f.budget)


def bbob_shares(name, optimizer, dim, instances, options):
    """Each function's share of the targets. They are stored one by one, for --resume."""
    path = OUT / "bbob" / f"{name} {dim} {instances}.json"
    shares = json.loads(path.read_text()) if options.resume and path.exists() else []
    path.parent.mkdir(exist_ok=True)
    for number in range(len(shares) + 1, 4 if options.quick else 25):
        shares.append(np.mean([bbob.share_reached(optimizer, number, i, dim) for i in instances]))
        path.write_text(json.dumps(shares))
    return shares


def on_bbob(options):
    rows, by_function = [], {}
    for name, optimizer in ({"default": through_minimize(None)} | bbob.PEERS).items():
        shares = {
            dim: bbob_shares(name, optimizer, dim, some(options, instances), options)
            for dim, instances in some(options, list(HELD_OUT_INSTANCES.items()))
        }
        by_function[name] = np.mean([each for dim, each in shares.items() if dim <= 5], axis=0)
        row = {f"N = {dim}": np.mean(each) for dim, each in shares.items()}
        rows.append({"method": name, "N ≤ 5": by_function[name].mean()} | row)
    functions = pl.DataFrame(by_function).with_row_index("function", 1)
    write("bbob_by_function", functions, "Share of the targets reached, mean over N ≤ 5.")
    return rows, "Share of the targets 1e2 … 1e-6 reached in 1000·N trials, on held-out instances."


def parts(options):
    rows = []
    for name, solver in list(VARIANTS.items())[: 2 if options.quick else None]:
        outcomes = []
        for dim, distance, radius, minima, kind in some(options, TUNING_CLASSES):
            shape = {"distance": distance, "radius": radius, "num_minima": minima, "kind": kind}
            problems = lg.gkls(dim, numbers=numbers(options), **shape)
            outcomes.append(trials_to_solve(problems, solver, options.workers))
        means, solved = zip(*outcomes, strict=True)
        optimizer = through_minimize(solver)
        shares = [
            bbob_shares(name, optimizer, dim, [1], options) for dim in some(options, (2, 3, 5))
        ]
        row = {"GKLS trials": geometric_mean(means), "solved": sum(solved)}
        rows.append({"variant": name} | row | {"BBOB share": np.mean(shares)})
    return rows, "On the tuning problems. GKLS trials are the geometric mean of the class means."


def speed(options):
    from peers import nlopt_peer

    def microseconds(search, trials):
        start = time.process_time()
        for _ in range(repeats := max(1, 100_000 // trials)):
            search(trials)
        return 1e6 * (time.process_time() - start) / (trials * repeats)

    rows = []
    for dim in some(options, (2, 5)):
        problem = lg.gkls(dim, "hard")[0]
        functions, unreachable = [nlopt_peer.function(problem.args[0])], np.full(dim, 9.0)

        def ours(trials, problem=problem):
            assert lg.solve(problem, max_trials=trials).trials == trials

        def theirs(trials, functions=functions, unreachable=unreachable):
            made = nlopt_peer.search(functions, unreachable, radius=0, max_trials=trials, r=6.5)
            assert made == trials

        for trials in some(options, (1_000, 10_000, 100_000, 1_000_000)):
            ours(trials)  # compiles
            row = {"default": microseconds(ours, trials), "AGS": microseconds(theirs, trials)}
            rows.append({"dim": dim, "trials": trials, **row, "ratio": row["default"] / row["AGS"]})
    return rows, "CPU microseconds a trial on one hard GKLS function, beside NLopt's AGS."


SECTIONS = {
    "standard": standard,
    "other_types": other_types,
    "bbob": on_bbob,
    "parts": parts,
    "speed": speed,
}


def write(name, table, note):
    text = as_markdown(table.with_columns(pl.col(pl.Float64).round(3).cast(pl.String)), note)
    (OUT / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"## {name}\n\n{text}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="a few problems with N = 2")
    parser.add_argument("--resume", action="store_true", help="keep earlier BBOB results")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        rows, note = SECTIONS[name](options)
        write(name, pl.DataFrame(rows), note)


if __name__ == "__main__":
    main()
