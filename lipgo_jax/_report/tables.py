"""The report's tables, as frames."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from lipgo_jax._report import published
from lipgo_jax._report.comparison import Comparison, spell, varying

UNSOLVED = "Mean, median and maximum count the trials of the solved problems only."
RESAMPLES = 10_000
ALL_CLASSES = "all classes"
_MOST_PAIRED = 6


def class_table(comparison: Comparison, seconds: Mapping[str, float] | None = None) -> pl.DataFrame:
    by_class = _settings_by_class(comparison)
    rows = []
    for title, entries in comparison.entries.items():
        for solver, entry in entries.items():
            trials = entry.trials[entry.solved]
            charged = np.where(entry.solved, entry.trials, float(entry.cell["max_trials"]))
            tuned = spell(entry.cell["all"], by_class[entry.cell["family"]])
            row = {
                "class": title,
                "solver": f"{solver} {tuned}" if tuned and len(entry.keys) == 1 else solver,
                "problems": len(entry.trials),
                "solved": len(trials),
                "mean": float(trials.mean()) if len(trials) else None,
                "median": float(np.median(trials)) if len(trials) else None,
                "maximum": int(trials.max()) if len(trials) else None,
                "mean, unsolved at budget": float(charged.mean()),
                "published mean": published.same_method(entry),
                "lowest published": published.lowest(entry),
            }
            if seconds is not None:
                row["time, s"] = sum(seconds[key] for key in entry.keys)
            rows.append(row)
    table = pl.DataFrame(rows, infer_schema_length=None)
    if (table["solved"] == table["problems"]).all():
        table = table.drop("mean, unsolved at budget")
    optional = ("published mean", "lowest published")
    return table.drop(name for name in optional if table[name].is_null().all())


def best_rows(comparison: Comparison, table: pl.DataFrame) -> pl.DataFrame:
    """Of the class table, the best setting of each method on each class."""
    kept = []
    for title, entries in comparison.entries.items():
        best = {comparison.family_of[s]: s for s in reversed(comparison.ranked([title]))}
        kept += [solver in best.values() for solver in entries]
    return table.filter(pl.Series(kept))


def rule_table(comparison: Comparison) -> pl.DataFrame:
    classes: dict[str, list[str]] = {}
    for title, entries in comparison.entries.items():
        classes.setdefault(next(iter(entries.values())).cell["success"], []).append(title)
    return pl.DataFrame({"classes": map("; ".join, classes.values()), "solved when": list(classes)})


def settings_table(comparison: Comparison) -> pl.DataFrame:
    by_class, rows = _settings_by_class(comparison), {}
    for cell in comparison.cells:
        family, swept = cell["family"], comparison.axes[cell["family"]]
        unshown = [*swept, *by_class[family], "method", *["code"] * (not cell["solver_code"])]
        rows[family] = {
            "solver": family,
            "method": cell["method"],
            "swept": ", ".join(swept),
            "set for each class": ", ".join(by_class[family]),
            "fixed": spell(cell["all"], [name for name in cell["all"] if name not in unshown]),
        }
    return pl.DataFrame(list(rows.values()))


def win_table(comparison: Comparison) -> pl.DataFrame:
    """Pairs of solvers, over all classes and then on each."""
    titles = list(comparison.entries)
    scopes = {ALL_CLASSES: titles} | ({title: [title] for title in titles} if titles[1:] else {})
    pairs, rows = list(_pairs(comparison)), []
    for scope, classes in scopes.items():
        for first, second in pairs:
            (ours, theirs), _ = comparison.costs(classes, [first, second])
            if len(ours):
                names = {"class": scope, "solver": first, "against": second}
                rows.append(names | paired_wins(ours, theirs))
    return pl.DataFrame(rows)


def paired_wins(ours: np.ndarray, theirs: np.ndarray) -> dict[str, Any]:
    """Fewer trials win, and a tie counts half. The interval is the percentile bootstrap's."""
    counts = np.array([(ours < theirs).sum(), (ours == theirs).sum(), (ours > theirs).sum()])
    points = np.array([100, 50, 0]) / len(ours)
    # Resampling the problems is drawing these three counts.
    drawn = np.random.default_rng(0).multinomial(len(ours), counts / len(ours), RESAMPLES)
    low, high = np.percentile(drawn @ points, [2.5, 97.5])
    shares = {"won, %": counts @ points, "95% from": low, "95% to": high}
    outcomes = dict(zip(("wins", "ties", "losses"), counts.tolist(), strict=True))
    return outcomes | {name: float(share) for name, share in shares.items()}


def _pairs(comparison: Comparison) -> Iterator[tuple[str, str]]:
    """All pairs of the leaders, and then the best solver against each of the rest."""
    seen = set()
    for classes, _ in comparison.groups():
        ranked, leaders = comparison.ranked(classes), comparison.leaders(classes, _MOST_PAIRED)
        among = itertools.combinations([solver for solver in ranked if solver in leaders], 2)
        for pair in [*among, *((ranked[0], solver) for solver in ranked[1:])]:
            if frozenset(pair) not in seen:
                seen.add(frozenset(pair))
                yield pair


def _settings_by_class(comparison: Comparison) -> dict[str, list[str]]:
    """For each method or label, the settings that were not swept but differ between classes."""
    return {
        family: [
            name
            for name in varying([cell for cell in comparison.cells if cell["family"] == family])
            if name not in swept
        ]
        for family, swept in comparison.axes.items()
    }
