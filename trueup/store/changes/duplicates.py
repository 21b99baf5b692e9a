"""The duplicate check: sorting a batch into new readings, duplicates, fill-ins and conflicts."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from trueup.correction.feed import times
from trueup.correction.flags import MISSING
from trueup.schemas.cells import blank_out, mask
from trueup.schemas.extras import NESTED, StoredCells, nested_names
from trueup.store.files import keys, parquet
from trueup.store.files.layout import Reach
from trueup.store.ledger import catalogue

_PLAIN = ("reading", "n_readings", "u_reading", "weight", "unit")
#: The columns that `RowDifferences` needs.
COMPARED = [*_PLAIN, *NESTED, "flag"]


class RowDifferences:
    """Two tables of equal length, compared on what was sent, never on what was computed.

    `same`: every value is equal, null and NaN both meaning absent.
    `fills`: `old` is missing, and `new` brings its reading, or else adds to it and alters nothing.
    `first_difference`: the name of the first column that differs, or null.
    In the extra columns named in `as_text`, 1.10 differs from 1.1, and NA from None.
    """

    def __init__(self, new: pa.Table, old: pa.Table, as_text: Collection[str] = ()) -> None:
        names: list[str] = []
        first = np.full(new.num_rows, -1)
        alters = np.zeros(new.num_rows, dtype=bool)
        for name, a, b in _pairs(new, old, as_text):
            had, has = (~mask(pc.is_null(c, nan_is_null=True)) for c in (b, a))
            differs = (had | has) & ~mask(pc.equal(a, b))
            first[differs & (first < 0)] = len(names)
            names.append(name)
            alters |= differs & had
        self.same = first < 0
        adds = (old["flag"].to_numpy() == MISSING) & ~self.same & ~alters
        # A quantity computed from several readings may have no `reading` of its own, yet be whole.
        self.fills = (is_missing(old) & _has_no_reading(old) & ~_has_no_reading(new)) | adds
        self.first_difference = pa.array(names).take(pa.array(first, mask=self.same))


def is_missing(table: pa.Table) -> np.ndarray:
    """Which rows lack their reading, or a covariate that their calibration needs."""
    return table["flag"].to_numpy() == MISSING


def _has_no_reading(table: pa.Table) -> np.ndarray:
    reading = table["reading"].to_numpy()
    return np.isnan(reading) | (np.isinf(reading) & (table["flag"].to_numpy() == MISSING))


def _pairs(
    a: pa.Table, b: pa.Table, as_text: Collection[str]
) -> Iterator[tuple[str, pa.ChunkedArray, pa.ChunkedArray]]:
    for name in _PLAIN:
        kind = pa.string() if name == "unit" else pa.float64()
        yield name, a[name].cast(kind), b[name].cast(kind)
    # A cell is compared as a word or as a number, whichever way it was stored.
    for name in sorted({n for rows in (a, b) for key in NESTED for n in nested_names(rows[key])}):
        cells = StoredCells(a, name), StoredCells(b, name)
        if name in as_text:
            yield name, cells[0].text(), cells[1].text()
            continue
        # A number that came without text may have been any spelling of it, such as 09.
        spelt = cells[0].has_text() & cells[1].has_text()
        numbers = [each.numbers() for each in cells]
        alike = ~spelt & mask(pc.equal(*numbers))
        yield name, blank_out(cells[0].words(), alike), blank_out(cells[1].words(), alike)
        yield name, numbers[0], numbers[1]


_SHARE_ROWS = 100_000


@dataclass
class Matches:
    """What the store makes of a batch. A row that is neither kept nor a conflict is a duplicate.

    `versions` is the batch followed by the stored rows that it met, and `holder` gives for each
    row of the batch the position there of the version that stands once it is committed.
    `replaced` lists by file the positions of the stored rows that are filled in, and `met`
    those of all the stored rows in `versions`.
    """

    versions: pa.Table
    holder: np.ndarray
    conflict: np.ndarray
    differences: pa.Array | None = None
    replaced: dict[str, np.ndarray] = field(default_factory=dict)
    met: dict[str, np.ndarray] = field(default_factory=dict)

    def locate(self, versions: np.ndarray) -> dict[str, np.ndarray]:
        """By file, the positions of the stored rows among these positions in `versions`."""
        chosen = np.zeros(self.versions.num_rows, dtype=bool)
        chosen[versions] = True
        found, start = {}, len(self.holder)
        for name, positions in self.met.items():
            if len(own := positions[chosen[start : start + len(positions)]]):
                found[name] = own
            start += len(positions)
        return found

    def contradicted(self) -> dict[str, np.ndarray]:
        """The stored rows that an amendment replaces.

        An input that contradicts itself settles nothing: a row stays if the batch also repeats
        it, or if it is another row of the same input.
        """
        rows = np.flatnonzero(self.conflict & ~np.isin(self.holder, self.holder[~self.conflict]))
        sent, standing = self.versions.take(rows), self.versions.take(self.holder[rows])
        rivals = _follows(sent, standing) | _follows(standing, sent)
        return self.locate(self.holder[rows[~rivals]])

    @property
    def kept(self) -> np.ndarray:
        """Which rows of the batch are to be stored."""
        return self.holder == np.arange(len(self.holder))


def match(
    db: sa.Connection,
    cache: keys.KeyCache,
    batch: pa.Table,
    hashed: tuple[np.ndarray, keys.HashSet] | None = None,
    without: dict[str, np.ndarray] | None = None,
    as_text: Collection[str] = (),
) -> Matches:
    """Match a batch against the store and itself, as if its rows came one at a time.

    `hashed` are its key hashes, if they are known. The stored rows in `without` are ignored.
    """
    n = batch.num_rows
    matches = Matches(batch, np.arange(n), np.zeros(n, dtype=bool))
    if not n:
        return matches
    hashes, probe = hashed or (own := keys.key_hashes(batch), keys.HashSet(own))
    suspects, found = [probe.repeated()], {}
    if near := catalogue.listed(db, Reach.of(batch)):
        # A feed in order of time meets the stored rows only at its edge.
        early = times(batch) <= max(file.last_time for file in near)
        probe = keys.HashSet(hashes[early]) if early.mean() < 0.5 else probe
    for name in (file.name for file in near):
        positions, shared = cache.find(name, probe)
        if without and name in without:
            positions = np.setdiff1d(positions, without[name])
        if len(positions):
            found[name] = positions
            suspects.append(shared)
    if not any(map(len, suspects)):
        return matches

    stored = [parquet.take_readings(cache.source, name, at) for name, at in found.items()]
    matches.versions = pa.concat_tables([batch, *stored])
    sent = matches.versions.select([*keys.KEY, *COMPARED, "input_id", "input_row"]).combine_chunks()
    rows = keys.among(hashes, np.concatenate(suspects))
    # Stored rows go first, because the first version of a reading is the one that stands.
    order = np.concatenate([np.arange(n, sent.num_rows), rows])
    holder = np.arange(sent.num_rows)
    differences = np.full(n, None, dtype=object)
    # A share at a time, to bound the memory. Versions of one reading fall in the same share.
    shares = len(order) // _SHARE_ROWS + 1
    share_of = np.concatenate([*map(keys.key_hashes, stored), hashes[rows]]) % np.uint64(shares)
    for share in range(shares):
        at = order[share_of == share]
        if len(at):
            holder[at] = at[_holders(sent.take(at), np.count_nonzero(at >= n))]
        losers = at[(at < n) & (holder[at] != at)]
        if len(losers):
            pair = sent.take(losers), sent.take(holder[losers])
            conflict, where = _judge(db, cache, *pair, as_text)
            matches.conflict[losers[conflict]] = True
            differences[losers[conflict]] = where.to_numpy(zero_copy_only=False)
    matches.holder = holder[:n]
    matches.differences = pa.array(differences[matches.conflict], pa.string())

    matches.met = found
    matches.replaced = matches.locate(np.flatnonzero(holder != np.arange(len(holder))))
    return matches


def _judge(
    db: sa.Connection,
    cache: keys.KeyCache,
    sent: pa.Table,
    standing: pa.Table,
    as_text: Collection[str],
) -> tuple[np.ndarray, pa.Array]:
    """Which rows conflict with the version that stands, and in which column each of them does."""
    comparison = RowDifferences(standing, sent, as_text)
    conflict = ~comparison.same & ~(comparison.fills & _follows(standing, sent))
    gaps = np.flatnonzero(conflict & is_missing(sent))
    if len(gaps):
        conflict[gaps] = ~_stored_before(db, cache, sent.take(gaps))
    return conflict, comparison.first_difference.filter(conflict)


def _holders(met: pa.Table, n_stored: int | np.intp) -> np.ndarray:
    """For each row, the version that stands: the first, until a later one fills it in."""
    group = keys.first_with_same_key(met)
    position = np.arange(met.num_rows)
    holder_of = position.copy()  # indexed by a group's first row
    missing, values = is_missing(met), met.select(COMPARED)
    while True:  # each pass gives a holder at least one more value
        holder = holder_of[group]
        rivals = np.flatnonzero(missing[holder] & (position > holder) & (position >= n_stored))
        if len(rivals):
            rivals = rivals[RowDifferences(values.take(rivals), values.take(holder[rivals])).fills]
        if not len(rivals):
            return holder
        groups, first = np.unique(group[rivals], return_index=True)
        holder_of[groups] = rivals[first]


def _follows(a: pa.Table, b: pa.Table) -> np.ndarray:
    """Which rows of `a` come later in the same input than their row of `b`."""
    same_input = pc.equal(a["input_id"].cast(pa.string()), b["input_id"].cast(pa.string()))
    return pc.and_(same_input, pc.greater(a["input_row"], b["input_row"])).to_numpy()


def _stored_before(db: sa.Connection, cache: keys.KeyCache, gaps: pa.Table) -> np.ndarray:
    """Which missing rows were once stored just so: sent again after a fill-in, they are no news."""
    seen = np.zeros(gaps.num_rows, dtype=bool)
    names = catalogue.names(db, Reach.of(gaps), catalogue.SUPERSEDED)
    for _, _, old, rows in stored_versions(cache, names, gaps):
        seen[rows[RowDifferences(gaps.take(rows), old).same]] = True
        if seen.all():
            break
    return seen


def stored_versions(
    cache: keys.KeyCache, names: list[str], sent: pa.Table
) -> Iterator[tuple[str, np.ndarray, pa.Table, np.ndarray]]:
    """For each of these files that has readings of `sent`, their versions there.

    Gives its name, and for each pair of versions the position in the file, the stored row, and
    the position in `sent`.
    """
    probe = keys.HashSet(keys.key_hashes(sent))
    for name in names:
        positions, _ = cache.find(name, probe)
        if not len(positions):
            continue
        old = parquet.take_readings(cache.source, name, positions)
        both = pa.concat_tables([table.select(keys.KEY) for table in (old, sent)])
        first = keys.first_with_same_key(both)[old.num_rows :]
        if len(rows := np.flatnonzero(first < old.num_rows)):
            yield name, positions[first[rows]], old.take(first[rows]), rows
