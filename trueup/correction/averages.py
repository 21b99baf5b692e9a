"""The kinds of mean, each with its derivatives, which `covariance.combine` takes as weights."""

import re

import numpy as np

from trueup.correction.covariance import Rows
from trueup.errors import InputError
from trueup.models.model import Array
from trueup.summary import first_few

_DEGREES = re.compile(r"(?i)(deg(rees?)?\.?|[°º˚])[ _(]*(n|t|m|north|true|mag\w*|from .*)?\)?")
_RADIANS = re.compile(r"(?i)rad(ians?)?")
_DECIBELS = re.compile(r"(?i)db.*|decibel.*")
_DIRECTION = re.compile(r"(?i)wind.?dir.*|wd(ir)?|direction|heading|bearing|azimuth")
#: Unit vectors whose mean is shorter than this cancel, but for rounding.
_NO_DIRECTION = 1e-9


def average(
    kind: str | None, value: Array, weight: Array, group: Rows, size: int, turn: float | None = None
) -> tuple[Array, Array]:
    """The weighted means of `size` groups, and the derivative of its group's by each value.

    A `circular` mean is the direction of the mean unit vector, from 0 up to `turn`. An `energy`
    mean is 10 log10 of the mean of 10^(L/10). Any other is plain. A group with none has NaN.
    """
    with np.errstate(all="ignore"):
        total = np.bincount(group, weight, size)
        share = weight / total[group]

        def mean(values: Array) -> Array:
            return np.asarray(np.bincount(group, weight * values, size) / total)

        if kind == "circular":
            assert turn is not None
            angle = value * (2 * np.pi / turn)
            north, east = mean(np.cos(angle)), mean(np.sin(angle))
            length = np.hypot(north, east)
            direction = np.where(length > _NO_DIRECTION, np.arctan2(east, north), np.nan)
            slope = share * np.cos(angle - direction[group]) / length[group]
            return on_the_compass(direction * turn / (2 * np.pi), turn), slope
        if kind == "energy":
            top = np.full(size, -np.inf)  # taken out first, so that no power overflows
            np.maximum.at(top, group, value)
            power = 10 ** ((value - top[group]) / 10)
            level = mean(power)
            return top + 10 * np.log10(level), share * power / level[group]
        return mean(value), share


def nearly_cancel(value: Array, noise: Array, weight: Array, group: Rows, turn: float) -> Array:
    """Whether each group's mean unit vector is within three standard errors of nothing.

    `noise` is each value's random variance. The direction is then far from linear in the values.
    """
    angle, radians = value * (2 * np.pi / turn), 2 * np.pi / turn
    length = np.hypot(*(np.bincount(group, weight * f(angle)) for f in (np.cos, np.sin)))
    return np.asarray(length < 3 * radians * np.sqrt(np.bincount(group, weight**2 * noise)))


def near(angle: Array, centre: Array | float, turn: float | None) -> Array:
    """The same directions, within half a turn of `centre`. With no `turn`, they are no angles."""
    return angle if turn is None else angle - turn * np.floor((angle - centre) / turn + 0.5)


def on_the_compass(angle: Array, turn: float) -> Array:
    """The same directions, from 0 up to `turn`. What is north but for rounding is 0."""
    return np.maximum(near(angle, turn * (0.5 - 1e-12), turn), 0.0)


def unwrapped(reference: Array, reading: Array, turn: float) -> tuple[Array, Array]:
    """Pairs of directions on one unbroken scale, so that 359° and 1° are 2° apart.

    The circle is cut at the widest gap between the references, or at north if that is as good.
    """
    reference = near(reference, turn / 2, turn)
    ordered = np.sort(reference)
    gaps = np.diff(ordered, append=ordered[0] + turn)
    if gaps.max() > max(2 * gaps[-1], turn / 12):
        reference = np.where(reference > ordered[gaps.argmax()], reference - turn, reference)
    alike = np.ones(len(reading)), np.zeros(len(reading), np.intp)
    offset = near(average("circular", reading - reference, *alike, 1, turn)[0], 0.0, turn)
    return reference, near(reading, reference + np.nan_to_num(offset), turn)


def turn_of(kind: str | None, unit: str | None, channel: str) -> float | None:
    """A whole turn in this unit, if the mean is circular. Refuses a unit of another kind."""
    unit = (unit or "").strip()
    if kind == "circular" and _RADIANS.fullmatch(unit):
        return 2 * np.pi
    if kind == "circular" and (not unit or _DEGREES.fullmatch(unit)):
        return 360.0
    if kind == "circular" or (kind == "energy" and unit and not _DECIBELS.fullmatch(unit)):
        needed = "deg or rad" if kind == "circular" else "dB"
        raise InputError(
            f"{channel} is in {unit}, and the {kind} mean is for values in {needed}. Select other "
            "channels, or set `average` for each in trueup.toml."
        )
    return None


def assumed_unit(kind: str | None, reads_in: str) -> str | None:
    """The unit that this mean takes values of none to be in, if their readings are in another."""
    if kind == "circular" and not _DEGREES.fullmatch(reads_in.strip()):
        return "degrees"
    return "decibels" if kind == "energy" and not _DECIBELS.fullmatch(reads_in.strip()) else None


def shared_turn(unit: str | None, reference_unit: str | None, channel: str) -> float:
    """The turn of a campaign of directions, whose readings and references must have one unit."""
    stated = [each for each in (unit, reference_unit) if each] or [""]
    turn, *others = {turn_of("circular", each, channel) for each in stated}
    if others or turn is None:
        raise InputError(
            f"{channel} reads in {unit}, and its reference in {reference_unit}. To fit directions, "
            "convert them to one unit."
        )
    return turn


def suggested(unit: str | None, quantity: str) -> str | None:
    """The kind of mean that a unit calls for, or without one, a quantity's name."""
    if not (unit := (unit or "").strip()):
        return "circular" if _DIRECTION.fullmatch(quantity) else None
    if _DEGREES.fullmatch(unit) or _RADIANS.fullmatch(unit):
        return "circular"
    return "energy" if _DECIBELS.fullmatch(unit) else None


def suggestion(kind: str, channels: list[str], option: bool = True) -> str:
    """What to say of channels that got a plain mean, if `kind` looks right and none was set."""
    cause = {
        "circular": "the values look like directions, and a plain mean of 350° and 10° is 180°",
        "energy": "the values are in decibels, and a plain mean understates the loud ones",
        "time": "the readings are unevenly spaced, and a plain mean favours the busy times",
    }[kind]
    remedy = f"Give --average {kind}, or set" if option else "Set"
    return (
        f"{first_few(channels)}: {cause}. {remedy} "
        f'average = "{kind}" in trueup.toml; "arithmetic" keeps the plain mean.'
    )


def assumption(unit: str, reads_in: str, channels: list[str]) -> str:
    """What to say of channels that have an `assumed_unit`."""
    return (
        f"{first_few(channels)}: the readings are in {reads_in}, but the corrected values state no "
        f"unit, so the mean takes them as {unit}. If they are not, select other channels, or "
        "publish the calibration again with --reference-unit."
    )
