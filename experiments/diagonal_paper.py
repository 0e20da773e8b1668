"""Tables 2 to 5 and Figures 1 to 4 of Kvasov, Pizzuti and Sergeyev's paper on diagonal methods.

Writes tables.md and partitions.png to results/diagonal_paper/.
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np
import polars as pl
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from one_program import sharing_functions

import lipgo_jax as lg
from lipgo_jax._report.formats import as_markdown

PUBLISHED = json.loads((Path(__file__).parent / "published" / "diagonal.json").read_text("utf-8"))
VARIANTS = [tuple(variant) for variant in PUBLISHED["variants"]]
XI = 1e-6  # the paper gives none; only problem 11 depends on it
PICTURED = "diagonal-10"


def search(problem, variant, r, c, tol):
    estimate, partition = variant
    solver = lg.Diagonal(r=r, c=c, tol=tol, xi=XI, estimate=estimate, partition=partition)
    return lg.solve(problem, solver, max_trials=10**6, history=True)


def table(number, rows, problems):
    """Published / obtained trials, and how far the worst of the four answers is above f*."""
    lines, counts = [], []
    for name, r, c, tol, published in rows:
        solutions = [search(problems[name], variant, r, c, tol) for variant in VARIANTS]
        obtained = [solution.trials for solution in solutions]
        error = max(solution.value for solution in solutions) - lg.named_problem(name).minimum
        cells = [f"{p} / {o}" for p, o in zip(published, obtained, strict=True)]
        lines.append([name, f"{r}", f"{c}", f"{tol}", *cells, f"{error:.2g}"])
        counts.append([published, obtained])
    if number != 5:
        averages = [f"{p:.2f} / {o:.2f}" for p, o in np.mean(counts, axis=0).T]
        lines.append(["average", "", "", "", *averages, ""])
    header = ["Problem", "r", "c", "tol", *map(", ".join, VARIANTS), "Largest error"]
    published, obtained = np.swapaxes(counts, 0, 1)
    equal = np.sum(published == obtained)
    note = f"Trials, published / obtained: {equal} of {published.size} are equal."
    frame = pl.DataFrame(lines, header, orient="row")
    return f"## Table {number}\n\n{as_markdown(frame, note)}"


def cuts(trials, partition):
    """In two variables, each cut joins two of the trials of its split."""
    if partition == "bisection":
        return trials[2:].reshape(-1, 2, 2)
    splits = trials[2:].reshape(-1, 5, 2)
    return np.concatenate([splits[:, [1, 4]], splits[:, [2, 3]]])


def plot_partitions(problem, path):
    axes = np.linspace(problem.lower, problem.upper, 200).T
    grid = np.stack(np.meshgrid(*axes))
    values = jax.jit(lg.named_problem(PICTURED).objective)(grid)
    figure = Figure(figsize=(8, 8.4), layout="constrained")
    for ax, variant in zip(figure.subplots(2, 2).flat, VARIANTS, strict=True):
        solution = search(problem, variant, r=1.1, c=10, tol=0.01)
        segments = cuts(solution.history.x, variant[1])
        ax.add_collection(
            LineCollection(segments, colors="black", linewidths=0.4, antialiased=False)
        )
        ax.contour(*axes, values, [10, 50, 150, 400], colors="tab:orange", linewidths=0.9)
        ax.set(aspect="equal", xlabel="x₁", ylabel="x₂")
        ax.set_title(f"{variant[0]} estimate, {variant[1]}: {solution.trials:,} trials")
    figure.suptitle("Problem 10 (Himmelblau): cells and level curves, r = 1.1")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only problem 10")
    parser.add_argument("--out", type=Path, default=Path("results/diagonal_paper"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    rows = [row for row in PUBLISHED["rows"] if row[1] == PICTURED or not options.quick]
    problems = sharing_functions({row[1]: lg.named_problem(row[1]) for row in rows})
    tables = [
        table(number, [row[1:] for row in rows if row[0] == number], problems)
        for number in sorted({row[0] for row in rows})
    ]
    print(*tables, sep="\n")
    (options.out / "tables.md").write_text("\n".join(tables), encoding="utf-8")
    plot_partitions(problems[PICTURED], options.out / "partitions.png")


if __name__ == "__main__":
    main()
