"""Running units on Dask workers. Their parts come back over the network."""

import itertools
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from typing import Any

from lipgo_jax._sweep.local import Outcomes
from lipgo_jax._sweep.own_code import is_own
from lipgo_jax._sweep.unit import Part, Unit, in_lockstep, run_unit

_CONNECT_SECONDS = 10
_UNITS_IN_FLIGHT = 4096


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            'A scheduler needs Dask. Install the extra "cluster": pip install "dask[distributed]".'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ConnectionError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Start one with `dask "
            "scheduler` and give the address that it prints, such as tcp://HOST:8786."
        ) from None


def run_on_cluster(
    units: list[Unit], client: Any, modules: Iterable[str], advance: Callable[[int], None]
) -> Outcomes:
    """Each unit as it ends, with its part or its error. Dask reruns those of a lost worker."""
    from distributed import as_completed

    lost = ConnectionError(
        f"Lost the Dask scheduler at {client.scheduler.address}. Finished work is stored: run the "
        "same sweep again to resume."
    )
    for name in sorted(modules):
        file = getattr(sys.modules.get(name), "__file__", None)
        single = file and "." not in name and not file.endswith("__init__.py")
        if single and name != "__main__" and is_own(name):
            client.upload_file(file)

    waiting, ended = iter(units), as_completed(loop=client.loop)
    running: dict[Any, Unit] = {}
    while True:
        for unit in itertools.islice(waiting, _UNITS_IN_FLIGHT - len(running)):
            if client.status != "running":
                raise lost
            future = client.submit(_Errand(unit), pure=False)
            running[future] = unit
            ended.add(future)
        if not running:
            return
        future = next(ended)
        unit = running.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise lost from None
            outcome = error
        future.release()
        advance(len(unit.numbers))
        yield unit, outcome


class _Errand:
    """A unit as a plain callable, since Dask would search a tuple argument for tasks."""

    __name__ = "lipgo"

    def __init__(self, unit: Unit):
        self.unit = unit

    def __call__(self) -> Part:
        # Each of a worker's threads has its own unit, so a unit takes one core or all devices.
        return run_unit(self.unit, None if in_lockstep(self.unit.cell) else 1)
