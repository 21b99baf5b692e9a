"""Student's t quantile for millions of rows, each with its own degrees of freedom."""

from functools import lru_cache

import numpy as np
from scipy import special

from trueup.errors import InputError
from trueup.models.model import Array

_CELLS = 2048


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")


def coverage_factor(dof: Array | float, level: float) -> Array:
    """t such that ±t holds `level` of Student's law.

    log t is smooth in 1/dof, so piecewise cubics give it to 1e-10 at a small part of the cost.
    """
    dof = np.atleast_1d(np.asarray(dof, float))
    tabled = dof >= 1
    position = _CELLS / np.where(tabled, dof, 1.0)
    cell = np.minimum(position.astype(np.intp), _CELLS - 1)
    u = position - cell
    c0, c1, c2, c3 = _cubics(level)
    t = np.exp(c0[cell] + u * (c1[cell] + u * (c2[cell] + u * c3[cell])))
    if not tabled.all():
        t[~tabled] = special.stdtrit(dof[~tabled], (1 + level) / 2)
    return t


@lru_cache(maxsize=8)
def _cubics(level: float) -> Array:
    check_level(level)
    nodes = np.linspace(0, 1, 4)
    with np.errstate(divide="ignore"):
        dof = _CELLS / (np.arange(_CELLS) + nodes[:, None])
    t = np.where(
        np.isinf(dof), special.ndtri((1 + level) / 2), special.stdtrit(dof, (1 + level) / 2)
    )
    return np.linalg.solve(np.vander(nodes, increasing=True), np.log(t))
