"""From what the user asked for, and the campaign at hand, to the model that a method fits."""

from collections.abc import Mapping, Sequence

from trueup.errors import InputError
from trueup.methods.points import Points
from trueup.models import build_model
from trueup.models.model import Model


def specify(
    spec: str,
    points: Points,
    other_columns: Mapping[str, str],
    *,
    deviations: bool = False,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Model:
    """The model that `spec` names.

    points: its `z` holds every numeric column that could be a covariate, perhaps with NaN.
    other_columns: the campaign's remaining columns, each with why it cannot be a covariate.
    """
    model = build_model(spec, points.x, points.z, deviations)
    for name in model.names:
        if name in other_columns:
            raise InputError(
                f"The formula {model.spec!r} uses column {name!r}, which {other_columns[name]}."
            )
    if not model.linear:
        raise InputError(f"The formula {model.spec!r} is not linear in its parameters.")
    return model
