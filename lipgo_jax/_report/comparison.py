"""A sweep's rows, arranged as solvers that compete on classes of problems."""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

Cell = dict[str, Any]


class Entry(NamedTuple):
    """One solver on one class."""

    cell: Cell
    """One of its rows, for what they share."""
    keys: list[str]
    problems: Int[np.ndarray, " problems"]
    """Numbered so that a problem has the same number in every entry, and no other has it."""
    dims: Int[np.ndarray, " problems"]
    trials: Int[np.ndarray, " problems"]
    solved: Bool[np.ndarray, " problems"]

    @property
    def costs(self) -> Float[np.ndarray, " problems"]:
        return np.where(self.solved, self.trials, np.inf)


class Comparison:
    """A solver's name has the settings that tell it from another on the same problem.

    So a method whose r was tuned for each class is one solver, and a grid over r is many.
    """

    def __init__(self, rows: pl.DataFrame):
        cells = rows.filter(pl.col("key").is_first_distinct()).to_dicts()
        for cell in cells:
            shared = {name: cell[name] for name in ("method", "max_trials", "mode", "version")}
            cell["all"] = json.loads(cell["settings"]) | shared | {"code": cell["solver_code"]}
            cell["family"] = cell["label"] or cell["method"]
            named = cell["suite"] == "named"
            cell["member"] = cell.get("problem_name", cell.get("name")) if named else None
        _name_classes(cells)
        self.axes: dict[str, list[str]] = {}
        """For each method or label, the settings that were swept."""
        for family, members in _grouped(cells, "family").items():
            rivals = _grouped(members, "class", "member").values()
            self.axes[family] = list(dict.fromkeys(n for r in rivals for n in varying(r)))
            for cell in members:
                cell["solver"] = f"{family} {spell(cell['all'], self.axes[family])}".strip()
        self.cells = cells
        self.family_of = {cell["solver"]: cell["family"] for cell in cells}
        self.entries: dict[str, dict[str, Entry]] = defaultdict(dict)
        """By class, and then by solver."""
        outcomes = rows.select("key", "number", "dim", "trials", "solved")
        parts = outcomes.partition_by("key", as_dict=True, include_key=False)
        offsets: dict[Any, int] = {}
        for (title, solver), group in _grouped(cells, "class", "solver").items():
            blocks = []
            for cell in group:
                offset = offsets.setdefault((title, cell["member"]), len(offsets) << 32)
                numbers, *others = (column.to_numpy() for column in parts[(cell["key"],)])
                blocks.append((numbers + offset, *others))
            columns = map(np.hstack, zip(*blocks, strict=True))
            self.entries[title][solver] = Entry(group[0], [c["key"] for c in group], *columns)

    def costs(
        self, classes: Iterable[str], solvers: list[str]
    ) -> tuple[Float[np.ndarray, "solvers problems"], Int[np.ndarray, " problems"]]:
        """On the problems that all these solvers ran: their trials, inf if unsolved; and N."""
        costs, dims = [np.empty((len(solvers), 0))], [np.empty(0, int)]
        for title in classes:
            if not self.entries[title].keys() >= set(solvers):
                continue
            entries = [self.entries[title][solver] for solver in solvers]
            numbers, counts = np.unique(
                np.hstack([e.problems for e in entries]), return_counts=True
            )
            common = numbers[counts == len(solvers)]
            places = [np.intersect1d(e.problems, common, return_indices=True)[1] for e in entries]
            costs.append(np.array([e.costs[p] for e, p in zip(entries, places, strict=True)]))
            dims.append(entries[0].dims[places[0]])
        return np.hstack(costs), np.hstack(dims)

    def groups(self) -> list[tuple[list[str], list[str]]]:
        """Classes on which the same solvers ran, and those solvers."""
        classes: dict[frozenset[str], list[str]] = defaultdict(list)
        for title, entries in self.entries.items():
            classes[frozenset(entries)].append(title)
        return [(titles, list(self.entries[titles[0]])) for titles in classes.values()]

    def ranked(self, classes: Iterable[str]) -> list[str]:
        """The solvers, best first: by the problems solved, and then by the mean trials of those."""
        pooled = defaultdict(list)
        for title in classes:
            for solver, entry in self.entries[title].items():
                pooled[solver].append(entry.costs)
        return sorted(pooled, key=lambda solver: merit(np.hstack(pooled[solver])))

    def leaders(self, classes: Iterable[str], most: int) -> list[str]:
        """All solvers if they are at most so many; else the best setting of each method."""
        ranked = self.ranked(classes)
        if len(ranked) > most:
            best = {self.family_of[solver]: solver for solver in reversed(ranked)}
            ranked = [solver for solver in ranked if solver in best.values()][:most]
        return [solver for solver in self.family_of if solver in ranked]


def merit(costs: np.ndarray) -> tuple[float, float]:
    """Lower is better."""
    solved = np.isfinite(costs)
    return -solved.sum(), costs[solved].mean() if solved.any() else np.inf


def varying(cells: list[Cell]) -> list[str]:
    """The settings that are not the same in all these cells."""
    names = dict.fromkeys(name for cell in cells for name in cell["all"])
    return [n for n in names if any(c["all"].get(n) != cells[0]["all"].get(n) for c in cells)]


def spell(settings: dict[str, Any], names: Iterable[str]) -> str:
    return " ".join(f"{name}={show(settings[name])}" for name in names if name in settings)


def show(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _grouped(cells: list[Cell], *names: str) -> dict[Any, list[Cell]]:
    groups = defaultdict(list)
    for cell in cells:
        groups[tuple(cell[name] for name in names) if names[1:] else cell[names[0]]].append(cell)
    return groups


def _name_classes(cells: list[Cell]) -> None:
    """The same problems under another rule, or after their code changed, are another class."""
    for title, group in _grouped(cells, "problems").items():
        rules, codes = (list(_grouped(group, name)) for name in ("success", "problems_code"))
        for cell in group:
            notes = [f"code {cell['problems_code']}"] * (len(codes) > 1)
            notes += [f"rule {rules.index(cell['success']) + 1}"] * (len(rules) > 1)
            cell["class"] = f"{title} ({', '.join(notes)})" if notes else title
