"""Tables 1 to 7 and Figures 1 and 3 to 5 of Sergeyev, Pugliese and Famularo's paper on the index
algorithm with local tuning, published beside obtained.

Writes tables.md, curves.png and trials.png to results/index_local_tuning_paper/.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from markdown_report import parse_options, published, report, table
from matplotlib.figure import Figure

import lipgo_jax as lg

PUBLISHED = published("index")
NAMES = {"penalty": "penalty", "strongin_markin": "Strongin–Markin", "local_tuning": "local tuning"}
TITLES = {
    1: "Problems 1–4, δ = 0.001",
    2: "Problems 1–4, δ = 0.0001",
    3: "the penalty method",
    6: "problem (42), local tuning",
    7: "problem (42), Strongin–Markin; for N = 6 with density 8, not the paper's 10",
}
SUCCESS = 0.05  # of |φ*|; the paper gives no rule


class Run(NamedTuple):
    table: int
    problem: str
    method: str
    r: float
    delta: float
    density: int
    max_trials: int
    coefficient: float | None
    counts: list[int]
    value: float


RUNS = [Run(*row) for row in PUBLISHED["runs"]]


def solver_for(method: str, r: float, delta: float, density: int = 10, dim: int = 2):
    # The published counts need the rule √length ≤ δ for every N, not the printed Nth root.
    settings = {"r": r, "tol": delta ** (2 / dim), "density": density}
    settings |= {"evolvent": "linear", "start": "ends", "pairs": "all"}
    if method == "local_tuning":
        return lg.IndexLocalTuning(xi=1e-8, **settings)
    return lg.Index(**settings)


def rerun(run: Run, history: bool = False) -> lg.Solution:
    problem = lg.named_problem(run.problem)
    if run.coefficient is not None:
        problem = lg.penalize(problem, run.coefficient)
    density = min(run.density, 52 // problem.dim)  # a float64 has 52 bits
    solver = solver_for(run.method, run.r, run.delta, density, problem.dim)
    return lg.solve(problem, solver, max_trials=run.max_trials, history=history)


def listed(numbers, form: str = "d") -> str:
    return ", ".join(format(number, form) for number in numbers)


def counts_table(number: int, runs: list[Run]) -> str:
    rows = []
    for run in (run for run in runs if run.table == number):
        found = rerun(run)
        equal = "yes" if found.evaluations.tolist() == run.counts else "no"
        counts = [listed(run.counts), listed(found.evaluations), equal]
        values = [run.value, f"{found.value:.4f}", listed(found.x, ".4f")]
        rows.append([run.problem, NAMES[run.method], run.r, run.delta, *counts, *values])
    header = ["Problem", "Method", "r", "δ", "Published counts", "Obtained", "Equal"]
    header += ["Published φ", "Obtained", "At"]
    return table(f"Table {number}: {TITLES[number]}", header, rows)


def coefficients_table() -> str:
    rows = []
    for run in (run for run in RUNS if run.method == "penalty" and run.delta == 1e-3):
        problem, solver = lg.named_problem(run.problem), solver_for(run.method, run.r, run.delta)
        outcome = lg.solve_with_penalty(problem, solver, max_trials=run.max_trials)
        rows.append([run.problem, run.coefficient, outcome.coefficient, outcome.total_trials])
    header = ["Problem", "Published P", "Obtained", "Trials of all rounds"]
    return table("Table 3: raising P until the answer is feasible", header, rows)


def speed_ups(slow: np.ndarray, fast: np.ndarray) -> list[float]:
    """In trials, in evaluations of the objective, and in all evaluations."""
    slow = np.broadcast_to(slow, fast.shape)  # a penalty trial evaluates every function
    return [slow[0] / fast[0], slow[-1] / fast[-1], slow.sum() / fast.sum()]


def table_4() -> str:
    counts = {(r.method, r.delta, r.problem): rerun(r).evaluations for r in RUNS if r.table <= 3}
    rows = []
    for entry in PUBLISHED["table_4"]:
        ratio, _, rival = entry["ratio"].partition("_")
        rival, delta = rival or "strongin_markin", entry["delta"]
        ratios = [
            speed_ups(counts[rival, delta, name], counts["local_tuning", delta, name])
            for name in (f"index-{number}" for number in range(1, 5))
        ]
        obtained = listed(np.array(ratios)[:, int(ratio[1]) - 1], ".2f")
        rows.append([delta, NAMES[rival], ratio, listed(entry["published"], ".2f"), obtained])
    header = ["δ", "Over", "Ratio", "Published", "Obtained"]
    return table("Table 4: speed-ups of local tuning on Problems 1–4", header, rows)


def table_5(count: int, workers: int | None) -> str:
    problems, rows, rival_means = lg.shifted_annuli(range(1, count + 1)), [], {}
    for entry in PUBLISHED["table_5"]:
        method, r = entry["method"], entry["r"]
        found = lg.solve_batch(
            problems, solver_for(method, r, 1e-3), max_trials=5000, workers=workers
        )
        solved = found.feasible & (
            found.value - problems.minimum <= SUCCESS * abs(problems.minimum)
        )
        means = found.evaluations.mean(axis=0)
        row = [NAMES[method], r, f"{entry['successes'] / 20:.0%}", f"{solved.mean():.0%}"]
        row += [listed(entry["counts"]), listed(means, ".0f")]
        if method == "strongin_markin":
            rival_means[r] = means
            rows.append([*row, "", ""])
        else:
            obtained = speed_ups(rival_means[r], means)
            rows.append([*row, listed(entry["speed_ups"], ".2f"), listed(obtained, ".2f")])
    header = ["Method", "r", "Published successes", "Obtained", "Published means", "Obtained"]
    header += ["Published speed-ups", "Obtained"]
    return table(f"Table 5: {count} shifted annuli, which are not the paper's 20", header, rows)


def draw_curves(path: Path) -> None:
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for density, ax in enumerate(figure.subplots(1, 4), 1):
        cells = 4**density
        ax.plot(*lg.Evolvent(2, density)((np.arange(cells) + 0.5) / cells).T, linewidth=1)
        ax.set(title=f"level {density}", aspect="equal", xlim=(-0.5, 0.5), ylim=(-0.5, 0.5))
    figure.savefig(path, dpi=100)


def draw_trials(path: Path) -> None:
    figure = Figure(figsize=(14, 5), layout="constrained")
    first = {run.method: run for run in RUNS if run.problem == "index-1" and run.delta == 1e-3}
    for method, ax in zip(NAMES, figure.subplots(1, 3), strict=True):
        solution = rerun(first[method], history=True)
        lg.plot_trials(solution, lg.named_problem("index-1"), ax)
        if method == "penalty":
            ax.get_legend().remove()  # for the penalty form every trial is feasible
        ax.set_title(f"{NAMES[method]}: {solution.trials} trials", pad=24)
    figure.savefig(path, dpi=100)


def tables(options: argparse.Namespace) -> Iterator[str]:
    runs = [run for run in RUNS if not options.quick or lg.named_problem(run.problem).dim == 2]
    yield from (counts_table(number, runs) for number in (1, 2, 3))
    yield coefficients_table()
    yield table_4()
    yield table_5(20 if options.quick else 400, options.workers)
    yield from (counts_table(number, runs) for number in (6, 7))


def main() -> None:
    options = parse_options("index_local_tuning_paper", __doc__, "only N = 2, and 20 annuli")
    report(tables(options), options.out)
    draw_curves(options.out / "curves.png")
    draw_trials(options.out / "trials.png")


if __name__ == "__main__":
    main()
