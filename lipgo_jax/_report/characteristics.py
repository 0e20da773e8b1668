"""Operational characteristics: the share of problems solved within a number of trials."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lipgo_jax._report.style import draw_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_characteristics(
    ax: "Axes",
    trials_by_label: Mapping[str, ArrayLike],
    solved_by_label: Mapping[str, ArrayLike],
    *,
    log: bool = False,
    legend: bool = True,
) -> None:
    """One curve for each label, from each problem's trials and whether it was solved."""
    costs = {
        label: np.where(np.asarray(solved_by_label[label], bool), trials, np.inf)
        for label, trials in trials_by_label.items()
    }
    draw_steps(ax, costs, log=log, legend=legend)
    ax.set_xlabel("trials")
