"""What to tell a user whose sensor and reference keep different time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

#: Marks the notices that a command shows before anything else.
SHIFTED = "the clocks look shifted"
_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class Clock:
    """How one file's times were read."""

    step: timedelta
    #: Whether a time stamp ends its interval.
    ends: bool
    #: The zone, and its offset during the campaign; None where no option would move the times.
    zone: tuple[str, timedelta] | None


def shift_warnings(
    reports: Sequence[Mapping[str, Any]], period: timedelta, sensor: Clock, reference: Clock
) -> list[str]:
    """A warning for each shift that was found, with the options that would remove it."""
    channels = defaultdict(list)
    for each in reports:
        if each["shift"]:
            channels[each["shift"] * period].append(f"{each['instrument_id']}/{each['quantity']}")
    return [
        f"{', '.join(names)}: {SHIFTED}, so the wrong periods are paired. The sensor's times seem "
        f"{abs(shift) / _HOUR:g} h {'later' if shift > timedelta() else 'earlier'} than the "
        f"reference's. {' '.join(_remedies(shift, sensor, reference))}"
        for shift, names in channels.items()
    ]


def _remedies(shift: timedelta, sensor: Clock, reference: Clock) -> Iterator[str]:
    """`shift` is how much too late the sensor's times are, or too early the reference's."""
    if stamp := _other_stamp(reference, -shift):
        yield f"If the reference stamps intervals at their {stamp}, use --reference-stamp {stamp}."
    if stamp := _other_stamp(sensor, shift):
        yield (
            f"If the sensor stamps intervals at their {stamp}, use --stamp {stamp} "
            f"--reference-stamp {'end' if reference.ends else 'start'}."
        )
    if own := _other_zone(sensor, shift):
        kept = f" --reference-timezone {reference.zone[0]}" if reference.zone else ""
        yield (
            f"If the sensor's clock is off, use --timezone {own}{kept}, and that --timezone for "
            "its field files too."
        )
    if theirs := _other_zone(reference, -shift):
        yield f"If the reference's clock is off, use --reference-timezone {theirs}."
    if not (own and theirs):
        whose = "the reference's" if own else "the sensor's" if theirs else "either"
        yield f"If {whose} clock is off, correct the times in its file: no option moves them so."


def _other_stamp(clock: Clock, late: timedelta) -> str | None:
    if abs(late - (-clock.step if clock.ends else clock.step)) > clock.step / 20:
        return None
    return "start" if clock.ends else "end"


def _other_zone(clock: Clock, late: timedelta) -> str | None:
    if clock.zone is None:
        return None
    minutes, rest = divmod(clock.zone[1] + late, timedelta(minutes=1))
    if rest or abs(minutes) > 14 * 60:
        return None
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
