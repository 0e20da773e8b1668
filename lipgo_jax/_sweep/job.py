"""One sweep into one folder: what is missing, and doing it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from lipgo_jax._api.progress import progress_bar
from lipgo_jax._sweep import cluster, results
from lipgo_jax._sweep.config import read_config
from lipgo_jax._sweep.local import Outcomes, run_locally
from lipgo_jax._sweep.plan import make_plan, title_of
from lipgo_jax._sweep.store import Store
from lipgo_jax._sweep.unit import Unit, environment, split
from lipgo_jax._sweep.values import spell
from lipgo_jax._sweep.version import VERSION

_FAILURES_SHOWN = 10


class Finished(NamedTuple):
    rows: pl.DataFrame
    """Those that the config asks for."""
    seconds: dict[str, float]
    """For each key, the time of its units, compiling included."""
    failures: list[tuple[Unit, BaseException]]

    @property
    def complaint(self) -> str:
        lines = [
            f"{len(self.failures)} unit(s) of work failed. The others are kept, and a rerun into "
            "the same folder tries only these."
        ]
        for (cell, numbers), error in self.failures[:_FAILURES_SHOWN]:
            lines.append(
                f"- {cell.description['method']} {spell(cell.description['settings'])} on "
                f"{title_of(cell)}, problems {numbers[0]} to {numbers[-1]}: "
                f"{type(error).__name__}: {error}"
            )
        if len(self.failures) > _FAILURES_SHOWN:
            lines.append(f"- and {len(self.failures) - _FAILURES_SHOWN} more")
        return "\n".join(lines)


class Job:
    def __init__(self, config: Any, folder: Path | None):
        """Check the config and see what the folder lacks. Nothing is written."""
        self._config = read_config(config)
        self._store = None if folder is None else Store(folder)
        self._cells, self._modules = make_plan(self._config)
        self._labels = {cell.key: cell.label for cell in self._cells}
        missing = {cell.key: cell.problems.numbers for cell in self._cells}
        for part in self._store.parts(missing) if self._store else ():
            stored = set(part["rows"]["number"])
            missing[part["key"]] = tuple(n for n in missing[part["key"]] if n not in stored)
        self._missing = [Unit(cell, missing[cell.key]) for cell in self._cells]
        self.searches = sum(len(cell.problems.numbers) for cell in self._cells)
        self.missing = sum(map(len, missing.values()))
        self.other_versions = sorted(self._store.versions() - {VERSION}) if self._store else []

    def listing(self) -> pl.DataFrame:
        """A row for each cell, with the number of its `searches` and of those `missing`."""
        cells = {cell.key: cell.description for cell in self._cells}
        return results.describe(cells, self._labels).with_columns(
            searches=pl.Series([len(cell.problems.numbers) for cell in self._cells]),
            missing=pl.Series([len(unit.numbers) for unit in self._missing]),
        )

    def run(self, workers: int | None, scheduler: str | None, progress: bool) -> Finished:
        store = self._store
        assert store is not None
        failures: list[tuple[Unit, BaseException]] = []
        with cluster.connect(scheduler) if scheduler else nullcontext() as client:
            store.begin(self._config.runs, self._labels, environment())
            with self._outcomes(client, workers, progress) as outcomes:
                for unit, outcome in outcomes:
                    if not isinstance(outcome, BaseException):
                        store.add(outcome)
                    else:  # one traceback is enough, and each would keep its search's memory
                        failures.append(
                            (unit, outcome.with_traceback(None) if failures else outcome)
                        )
        rows, seconds = results.publish(store)
        return Finished(self._asked_for(rows), seconds, failures)

    @contextmanager
    def _outcomes(self, client: Any, workers: int | None, progress: bool) -> Iterator[Outcomes]:
        units = split(self._missing)
        idle = client is not None and not client.nthreads()
        title = "Solving once a worker joins" if idle else "Solving"
        with progress_bar(progress and bool(units), title, self.missing) as advance:
            if client is None:
                outcomes = run_locally(units, workers, advance)
            else:
                outcomes = cluster.run_on_cluster(units, client, self._modules, advance)
            with closing(outcomes):
                yield outcomes

    def _asked_for(self, rows: pl.DataFrame) -> pl.DataFrame:
        keys_by_numbers: dict[tuple[int, ...], list[str]] = {}
        for cell in self._cells:
            keys_by_numbers.setdefault(cell.problems.numbers, []).append(cell.key)
        wanted = rows.select(
            pl.any_horizontal(
                pl.col("key").is_in(keys) & pl.col("number").is_in(numbers)
                for numbers, keys in keys_by_numbers.items()
            )
        ).to_series()
        return rows if wanted.all() else rows.filter(wanted)
