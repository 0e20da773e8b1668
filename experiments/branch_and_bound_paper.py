"""Tables I to VI of Sergeyev, Famularo and Pugliese's paper on index branch-and-bound.

Writes tables.md and saw-tooth.png to results/branch_and_bound_paper/. Cells read published /
obtained; a problem whose formulas are missing has only the published figures.
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np
import polars as pl
from matplotlib.figure import Figure
from one_program import sharing_functions

import lipgo_jax as lg
from lipgo_jax._report.formats import as_markdown

PUBLISHED = json.loads(
    (Path(__file__).parent / "published" / "branch_and_bound.json").read_text("utf-8")
)["problems"]
TOL = 1e-4
PICTURED, PICTURED_TRIALS, STAND_IN = "D7", 50, "D7-infeasible"


def ibba(name, problem, max_trials=10**5):
    solver = lg.IndexBranchAndBound(lg.named_lipschitz(f"ibba-{name}"), TOL)
    return lg.solve(problem, solver, max_trials=max_trials, history=True)


def pen(name, problem, max_trials=10**5):
    row = PUBLISHED[name]
    solver = lg.Piyavskii(row["pen_lipschitz"], TOL)
    penalized = lg.penalize(problem, row["pen"]["P"])
    return lg.solve(penalized, solver, max_trials=max_trials, history=True)


def figures(name, problem):
    """What the paper prints for a problem, as obtained."""
    indexed = ibba(name, problem)
    found = {
        "ibba": {
            "x": indexed.x[0],
            "f": indexed.value,
            "counts": (-np.diff([*indexed.evaluations, 0])).tolist(),
            "evaluations": indexed.evaluations.sum(),
            "bound": indexed.lower_bound,
            "status": indexed.status,
        }
    }
    if "pen" in PUBLISHED[name]:
        penalized = pen(name, problem)
        found["pen"] = {
            "x": penalized.x[0],
            "f": penalized.value,
            "P": PUBLISHED[name]["pen"]["P"],
            "trials": penalized.trials,
            "evaluations": penalized.trials * len(indexed.evaluations),
            "bound": penalized.lower_bound,
        }
    return found


def speedup(row, work):
    return f"{work(row['pen']) / work(row['ibba']):.2f}"


def trials(run):
    return run["trials"] if "trials" in run else sum(run["counts"])


def answer(method):
    return {
        "x": lambda row: f"{row[method]['x']:.8f}",
        "f": lambda row: f"{row[method]['f']:.8f}",
        "Lower bound": lambda row: f"{row[method]['bound']:.4f}",
    }


def work(method):
    return {
        f"{method.upper()} trials": lambda row: trials(row[method]),
        f"{method.upper()} evaluations": lambda row: row[method]["evaluations"],
    }


COUNTS = {"Trials by index": lambda row: ", ".join(map(str, row["ibba"]["counts"]))}
IBBA = answer("ibba") | COUNTS | work("ibba")
PEN = answer("pen") | {"P": lambda row: row["pen"]["P"]} | work("pen")
SPEEDUPS = {
    "Speed-up in trials": lambda row: speedup(row, trials),
    "Speed-up in evaluations": lambda row: speedup(row, lambda run: run["evaluations"]),
}
COMPARISON = work("pen") | work("ibba") | SPEEDUPS
INFEASIBLE = COUNTS | work("ibba") | {"Status": lambda row: row["ibba"]["status"]}


def table(title, names, columns, obtained):
    def cell(read, row):
        try:
            return str(read(row))
        except KeyError:
            return "–"

    lines = [
        [name]
        + [
            f"{cell(read, PUBLISHED[name])} / {cell(read, obtained.get(name, {}))}"
            for read in columns.values()
        ]
        for name in names
    ]
    frame = pl.DataFrame(lines, ["Problem", *columns], orient="row")
    return f"## {title}\n\n{as_markdown(frame, 'Published / obtained.')}"


def saw_tooth(grid, x, values, lipschitz):
    return np.max(values[:, None] - lipschitz * np.abs(grid - x[:, None]), axis=0, initial=-np.inf)


def plot_saw_teeth(problem, path):
    grid = np.linspace(problem.lower[0], problem.upper[0], 4000)
    functions = (*problem.constraints, problem.objective)
    *constraints, objective = (
        np.asarray(jax.vmap(lambda x, g=g: g(x, *problem.args))(grid[:, None])) for g in functions
    )
    violation, row = np.max(constraints, axis=0).clip(0), PUBLISHED[PICTURED]
    figure = Figure(figsize=(8, 7.5), layout="constrained")
    *upper, last = figure.subplots(len(functions) + 1, sharex=True)

    def draw(ax, label, curve, x, values, lipschitz):
        bound = saw_tooth(grid, x, values, lipschitz)
        ax.plot(grid, curve, color="black", linewidth=1, label="function")
        ax.plot(grid, bound, color="tab:orange", linewidth=1, label="saw-tooth bound")
        ax.plot(x, values, "o", color="tab:blue", markersize=3, label="trials that ended here")
        band = {"transform": ax.get_xaxis_transform(), "color": "0.9", "label": "feasible"}
        ax.fill_between(grid, 0, 1, where=violation == 0, **band)
        ax.set(
            ylabel=label,
            ylim=(curve.min() - 0.5 * np.ptp(curve), curve.max() + 0.1 * np.ptp(curve)),
        )

    history = ibba(PICTURED, problem, PICTURED_TRIALS).history
    curves = {f"g{i + 1}": curve for i, curve in enumerate(constraints)} | {"f": objective}
    constants = lg.named_lipschitz(f"ibba-{PICTURED}")
    for i, (ax, (label, curve)) in enumerate(zip(upper, curves.items(), strict=True)):
        own = history.index == i + 1
        draw(ax, f"IBBA: {label}", curve, history.x[own, 0], history.value[own], constants[i])
        ax.axhline(history.value[own].min() if label == "f" else 0, color="0.5", linewidth=0.6)
    history = pen(PICTURED, problem, PICTURED_TRIALS).history
    penalized = objective + row["pen"]["P"] * violation
    draw(last, "PEN", penalized, history.x[:, 0], history.value, row["pen_lipschitz"])
    last.set_xlabel("x")
    figure.legend(*last.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(f"Problem {PICTURED} after {PICTURED_TRIALS} trials of each method")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only D7 and its infeasible form")
    parser.add_argument("--out", type=Path, default=Path("results/branch_and_bound_paper"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    recovered = [name for name, row in PUBLISHED.items() if "pen_lipschitz" in row]
    names = [*([PICTURED] if options.quick else recovered), STAND_IN]
    problems = sharing_functions({name: lg.named_problem(f"ibba-{name}") for name in names})
    obtained = {name: figures(name, problem) for name, problem in problems.items()}
    smooth, rough = ([f"{kind}{i}" for i in range(1, 11)] for kind in "DN")
    infeasible = [name for name in PUBLISHED if name.endswith("infeasible")]
    tables = [
        table("Table I: IBBA, differentiable", smooth, IBBA, obtained),
        table("Table II: IBBA, not differentiable", rough, IBBA, obtained),
        table("Table III: PEN, differentiable", smooth, PEN, obtained),
        table("Table IV: PEN, not differentiable", rough, PEN, obtained),
        table("Table V: comparison, differentiable", smooth, COMPARISON, obtained),
        table("Table VI: comparison, not differentiable", rough, COMPARISON, obtained),
        table("Infeasible problems", infeasible, INFEASIBLE, obtained),
    ]
    print(*tables, sep="\n")
    (options.out / "tables.md").write_text("\n".join(tables), encoding="utf-8")
    plot_saw_teeth(problems[PICTURED], options.out / "saw-tooth.png")


if __name__ == "__main__":
    main()
