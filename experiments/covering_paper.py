"""Non-uniform covering on the examples of Evtushenko and Potapov, beside their Tables 1 to 3.

Writes tables.md, trials.png and front.png to results/covering_paper/. The paper gives no covering
rule and carries records between its runs, so its counts show scale only.
"""

import argparse
import json
from pathlib import Path

import jax.numpy as jnp
from matplotlib.figure import Figure

import lipgo_jax as lg

PUBLISHED = Path(__file__).parent / "published" / "covering.json"
MAX_TRIALS = 1_000_000
GRIEWANK_GRADIENT_LIPSCHITZ = 2.01  # 2 from the cosines and 1/100 from the squares


def table(title: str, header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def cover(name: str, solver: lg.Covering) -> lg.Solution:
    problem = lg.named_problem(f"covering-{name}")
    return lg.solve(problem, solver, max_trials=MAX_TRIALS, history=True)


def outcome(solution: lg.Solution) -> list[object]:
    local = int(solution.history.local.sum())
    trials = f"{solution.trials - local:,} + {local}"
    return [f"{solution.value:.4f}", trials, f"{solution.lower_bound:.4f}", solution.status]


OUTCOME = ["Record", "Trials: covering + local", "Lower bound", "Status"]


def papers_constants(published: dict) -> str:
    rows = []
    for name, printed in published["tables"].items():
        for lipschitz, record, count in printed:
            solution = cover(name, lg.Covering(lipschitz, published["eps"]))
            rows.append([name, lipschitz, f"{record:.4f}", f"{count:,}", *outcome(solution)])
    header = ["Problem", "L", "Paper's record", "Paper's trials", *OUTCOME]
    return table("The paper's constants", header, rows)


def valid_constants(published: dict) -> str:
    runs = [(name, published["eps"], None) for name in published["tables"]]
    runs += [("griewank", 1e-3, None), ("griewank", 1e-3, GRIEWANK_GRADIENT_LIPSCHITZ)]
    rows = []
    for name, eps, curvature in runs:
        [lipschitz] = lg.named_lipschitz(f"covering-{name}")
        solution = cover(name, lg.Covering(lipschitz, eps, gradient_lipschitz=curvature))
        rows.append([name, f"{lipschitz:g}", curvature or "", eps, *outcome(solution)])
    return table("Valid constants", ["Problem", "L", "M", "ε", *OUTCOME], rows)


def rising_constants(published: dict) -> str:
    rows = []
    for name, printed in published["tables"].items():
        problem, first = lg.named_problem(f"covering-{name}"), printed[0][0]
        solver = lg.Covering(first, published["eps"])
        solution = lg.solve_with_rising_constants(problem, solver, max_trials=MAX_TRIALS)
        rows.append([name, first, f"{solution.value:.4f}", f"{solution.trials:,}", solution.status])
    return table("Rising constants", ["Problem", "First L", "Record", "Trials", "Status"], rows)


def plot_trials(path: Path) -> None:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    variants = {"L = 1.6": None, "L = 1.6 and M = 2.01": GRIEWANK_GRADIENT_LIPSCHITZ}
    for ax, (label, curvature) in zip(figure.subplots(1, 2), variants.items(), strict=True):
        solution = cover("griewank", lg.Covering(1.6, 1e-3, gradient_lipschitz=curvature))
        ax.scatter(*solution.history.x.T, s=4, linewidths=0)
        ax.set(xlim=(-2, 3), ylim=(-2, 3), aspect="equal", xlabel="x₁", ylabel="x₂")
        ax.set_title(f"{label}: {solution.trials:,} trials")
    figure.suptitle("Griewank, certified to ε = 0.001")
    figure.savefig(path, dpi=100)


def plot_front(path: Path) -> None:
    def criteria(x):
        return jnp.array([x[0], 1 - x[0] + 0.15 * jnp.sin(12 * x[0]) + x[1] ** 2])

    problem = lg.Problem(criteria, [0, -1], [1, 1])
    front = lg.pareto(problem, lg.Covering([1, 3.5], eps=0.02), max_trials=MAX_TRIALS)
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    lg.plot_front(front, figure.add_subplot())
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/covering_paper"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    published = json.loads(PUBLISHED.read_text(encoding="utf-8"))
    parts = [part(published) for part in (papers_constants, valid_constants, rising_constants)]
    (out / "tables.md").write_text("\n".join(parts), encoding="utf-8")
    print(*parts, sep="\n")
    plot_trials(out / "trials.png")
    plot_front(out / "front.png")


if __name__ == "__main__":
    main()
