"""How scatter grows with the reading, in a campaign whose series each have their own error."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from trueup.methods.points import Points
from trueup.methods.scatter import Scatter
from trueup.methods.scatter_growth import estimate_growth, refuse_zero
from trueup.methods.series_likelihood import Strata
from trueup.methods.solver import solve
from trueup.models.model import Model
from trueup.models.plane import Plane

#: Each series adds columns to a dense problem, so the law comes from at most this many.
_MOST_SERIES = 30


def growth_within(
    points: Points, model: Model, strata: Strata, effects: NDArray[np.bool_], kind: str
) -> Scatter:
    """The scatter that is left once each series is given a shift and a tilt as parameters.

    effects: whether there is a shift, and a tilt.
    """
    if kind == "proportional":
        refuse_zero(points, np.abs(points.x if points.inverse else points.y))
    ranked = np.argsort(strata.pivots, kind="stable")
    chosen = ranked[np.linspace(0, strata.k - 1, min(strata.k, _MOST_SERIES)).round().astype(int)]
    rows = np.isin(strata.index, chosen)
    plain, some = solve(points, model, strata.sd, {}), points.take(rows)
    member = strata.index[rows, None] == chosen
    moving = plain.root.any(axis=1)  # a fixed parameter's derivative need not be defined
    tangent = model.gradient(some.x, plain.beta, some.z)[:, moving] @ plain.root[moving]
    own = [member, member * strata.centred[rows, None]]
    design = np.column_stack(
        [some.y - plain.residuals[rows], tangent, *(own[i] for i in np.flatnonzero(effects))]
    )
    # The series' columns repeat the model's own, so an independent set is taken in their place.
    norms = np.linalg.norm(design, axis=0)
    design = design / np.where(norms > 0, norms, 1.0)
    basis, sizes, _ = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    z = {f"z{j}": column for j, column in enumerate(basis.T[sizes > 1e-9])}
    return estimate_growth(replace(some, z=z), Plane(tuple(z), (0.0,) * len(z)), {}, kind)[2]
