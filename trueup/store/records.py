"""The small values that go into the store and come out of it."""

import getpass
import re
import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction.calibration import Calibration
from trueup.correction.drift import AsFound


def storable(text: str) -> str:
    """`text` with escapes for what a database or a page cannot hold.

    That is NUL, and the surrogates that stand for the bytes of a name that is not UTF-8.
    """
    return re.sub("[\0\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


@cache
def _user_at_host() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "unknown"
    return f"{user}@{socket.gethostname()}"


@dataclass(frozen=True)
class Provenance:
    """Who made a change, why, and in which Prefect run."""

    who: str = field(default_factory=_user_at_host)
    why: str | None = None
    flow_run: str | None = None


@dataclass(frozen=True)
class Input:
    """The file or payload that rows came from."""

    name: str
    sha256: str
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def id(self) -> str:
        """The short form of the hash that each stored row carries."""
        return self.sha256[:16]


@dataclass(frozen=True)
class Published:
    """A calibration as the store holds it; `new` is false if it was there already.

    `state` is "published", "held" or "revoked". `gates` has the result of each gate that judged
    it, and `as_found` how far its predecessor was off.
    """

    calibration: Calibration
    new: bool
    state: str = "published"
    gates: list[dict[str, Any]] = field(default_factory=list)
    as_found: AsFound = field(default_factory=lambda: AsFound())
    #: The calibration that it takes over from. Known only at the time of publication.
    previous: Calibration | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Committed:
    """What became of one batch: rows = corrected + duplicates + quarantined.

    `conflicts` are among `quarantined`, and `filled` among `corrected`. `flags` counts the
    corrected rows. `event` is None when the batch changed nothing. `stored()` gives the stored
    version of the batch's corrected rows and duplicates, in input order.
    """

    rows: int
    corrected: int
    duplicates: int
    quarantined: int
    conflicts: int
    filled: int
    flags: dict[int, int]
    quarantine_file: str | None
    event: int | None
    stored: Callable[[], pa.Table] = field(repr=False, compare=False)
    #: The conversions of units that were made, in words.
    conversions: list[str]
    #: For each corrected row of the batch: whether it was stored, and whether it conflicts.
    kept: np.ndarray = field(repr=False, compare=False)
    conflicting: np.ndarray = field(repr=False, compare=False)
    #: The columns in which conflicts differ from the readings that stand.
    differing: tuple[str, ...] = ()


@dataclass(frozen=True)
class ChannelStatus:
    """One channel now: the calibration in force, when it is due, and its stored readings."""

    instrument_id: str
    quantity: str
    calibration: Calibration | None
    due: pd.Timestamp | None
    readings: int
    last_time: pd.Timestamp | None
    flags: dict[int, int]


@dataclass(frozen=True)
class Event:
    """One link of the ledger's chain. `time` is in UTC."""

    seq: int
    time: datetime
    kind: str
    body: dict[str, Any]
    previous: str
    hash: str
