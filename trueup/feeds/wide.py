"""Records with a key for each quantity, as one record a reading: the files' options, for feeds."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from trueup.errors import InputError
from trueup.feeds.parcels import Record, Unreadable
from trueup.feeds.records import ALIASES, column_of, respellings, shown
from trueup.readers.missing import marks
from trueup.readers.names import matching, split_unit
from trueup.readers.options import listed
from trueup.readers.roles import MUTUAL_COVARIATES, split_channel
from trueup.schemas.columns import free_name, has_several
from trueup.schemas.screen import NAMES, TEXTS

_SPARED = frozenset((*NAMES, *TEXTS, "timestamp"))


class _Plan(NamedTuple):
    """What becomes of the records that have one set of keys."""

    #: The keys that every reading keeps, with their new names.
    shared: dict[str, str]
    #: For each reading, its key and what is added to it; or why there is none.
    readings: list[tuple[str, Record] | str]


class Wide:
    """Applies `reading` and `missing`. `option` is what the user calls the first."""

    def __init__(
        self,
        reading: str | Sequence[str] | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        option: str = "--reading",
    ) -> None:
        self.given, self._option = listed(reading), option
        self._wanted = [split_channel(text) for text in self.given]
        names = [name or key for name, key in self._wanted]
        for values in (names, [key.casefold() for _, key in self._wanted]):
            if not all(values) or len(set(values)) < len(values):
                raise InputError(
                    f"{option}: give each key once, under a name of its own: QUANTITY=KEY."
                )
        #: Whether the quantities come from `reading`, so that nothing else may name them.
        self.names_quantities = len(names) > 1 or any(name for name, _ in self._wanted)
        self._words = {word.strip() for word in listed(missing)}
        self._numbers = set(marks(listed(missing))) if self._words else set()
        #: What the ledger records of these options.
        self.details = {
            k: v for k, v in (("reading", self.given), ("missing", listed(missing))) if v
        }
        self._plan = lru_cache(maxsize=256)(self._planned)

    def faults(self, keys: Sequence[str]) -> list[str]:
        """Why records with these keys would be quarantined, wholly or in part."""
        return [each for each in self._plan(tuple(keys)).readings if isinstance(each, str)]

    def shared(self, keys: Sequence[str]) -> dict[str, str]:
        """The keys that stay beside the reading, each with the name that it gets."""
        return self._plan(tuple(keys)).shared

    def split(self, record: Record) -> list[Record | Unreadable]:
        """One record for each key of readings, or in its place why there is none."""
        shared, readings = self._plan(tuple(record))
        rest = self.without_missing({name: record[key] for key, name in shared.items()})
        records: list[Record | Unreadable] = []
        for each in readings:
            if isinstance(each, str):
                records.append(Unreadable(each, json.dumps(record)))
            elif not self.given:
                records.append(rest)
            else:
                value = record[each[0]]
                records.append(
                    {**rest, **each[1], "reading": None if self._marks(value) else value}
                )
        return records

    def without_missing(self, record: Record) -> Record:
        """The record with the marks for a missing value null, except in times and names."""
        if not self._words:
            return record
        return {
            key: None if self._marks(value) and ALIASES.get(key, key) not in _SPARED else value
            for key, value in record.items()
        }

    def _marks(self, value: Any) -> bool:
        if type(value) is str:
            try:
                return value.strip() in self._words or float(value) in self._numbers
            except ValueError:
                return False
        return type(value) in (int, float) and value in self._numbers

    def _planned(self, keys: tuple[str, ...]) -> _Plan:
        try:
            return self._by_option(keys) if self.given else self._by_name(keys)
        except InputError as error:
            return _Plan({}, [str(error)] * max(len(self.given), 1))

    def _by_name(self, keys: tuple[str, ...]) -> _Plan:
        shared = {key: key for key in keys} | respellings(keys)
        if {"reading", "value"}.isdisjoint(shared.values()) and not has_several(keys, "reading"):
            raise InputError(
                f"has no key 'reading' or 'value'; found {shown(keys) or 'none'}. "
                f"Name the keys of the readings with {self._option}"
            )
        return _Plan(shared, [("reading", {})])

    def _by_option(self, keys: tuple[str, ...]) -> _Plan:
        found = [matching(key, keys) for _, key in self._wanted]
        taken = [each[0] for each in found if len(each) == 1]
        if len(set(taken)) < len(taken):
            raise InputError(f"{self._option} names one of the keys {shown(taken)} twice")
        others = tuple(key for key in keys if key not in taken)
        shared = {key: key for key in others} | respellings(others)
        several = len(found) > 1
        for name in ("quantity",) * self.names_quantities + ("unit", "u_reading") * several:
            if name in shared.values():
                raise InputError(
                    f"has a key {name!r}, but each key in {self._option} has its own {name}"
                )
        covariates = taken if 1 < len(found) <= MUTUAL_COVARIATES else []
        shared |= {key: key for key in covariates}
        for key in shared:
            # Beside another quantity, a scale's "weight" is not that reading's weight.
            if column_of(key) == "reading" or (key in covariates and column_of(key)):
                shared[key] = free_name(f"original_{key}", keys)
        readings: list[tuple[str, Record] | str] = []
        for (name, wanted), own in zip(self._wanted, found, strict=True):
            if len(own) != 1:
                count = "several keys like" if own else "no key"
                readings.append(f"has {count} {wanted!r} ({self._option}); found {shown(keys)}")
                continue
            bare, unit = split_unit(own[0])
            added = {"quantity": name or bare} if self.names_quantities else {}
            if unit and "unit" not in shared.values():
                added["unit"] = unit
            readings.append((own[0], added))
        return _Plan(shared, readings)
