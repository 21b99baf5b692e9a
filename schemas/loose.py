"""Extra cells as one long list, whose cost does not depend on how many names they have.

Loose records need not share their keys, so a table with a column for each would be mostly empty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trueup.schemas.cells import blank_out, mask, plain
from trueup.schemas.extras import NESTED, names_things, nest_cells, read_cells, stray_notices
from trueup.schemas.sentinels import are_likely_marks, sentinel_notices

#: The most columns of one batch that are looked over for notices.
_LOOKED_OVER = 50


class Cells(NamedTuple):
    """Each cell's row, column and value."""

    rows: np.ndarray
    names: pa.Array
    values: pa.Array

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> "Cells":
        """The entries of a column of maps. `rows` are positions in it."""
        kind = column.type
        lists = plain(column).cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        counts = pc.list_value_length(lists).fill_null(0).to_numpy()
        return cls(np.repeat(np.arange(len(lists)), counts), *pc.list_flatten(lists).flatten())

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """One list from several whose values have the same type."""
        rows, names, values = zip(*parts, strict=True)
        return cls(np.concatenate(rows), pa.concat_arrays(names), pa.concat_arrays(values))

    def where(self, chosen: np.ndarray) -> "Cells":
        """The cells that a mask chooses."""
        return Cells(self.rows[chosen], self.names.filter(chosen), self.values.filter(chosen))

    def put(self, table: pa.Table, nested: str) -> pa.Table:
        """The table with these cells as its column of maps `nested`, as `nest_cells` makes them."""
        keys = pa.table({"row": self.rows, "name": self.names})
        order = pc.sort_indices(keys, [("row", "ascending"), ("name", "ascending")])
        counts = np.bincount(self.rows, minlength=len(table))
        maps = pa.MapArray.from_arrays(
            pa.array(np.concatenate([[0], counts.cumsum()]), pa.int32()),
            self.names.take(order),
            self.values.take(order),
            type=table[nested].type,
            mask=pa.array(counts == 0),
        )
        return table.set_column(table.column_names.index(nested), nested, maps)


class LooseCells:
    """Cells of text, whose `rows` are numbers in the input, read as `nest_cells` reads a table."""

    def __init__(self, cells: Cells) -> None:
        self._text = cells._replace(values=blank_out(cells.values, pc.equal(cells.values, "")))
        numbers, self._is_word, spelt = read_cells(self._text.values)
        ids = [name for name in pc.unique(cells.names).to_pylist() if names_things(name)]
        is_id = mask(pc.is_in(cells.names, pa.array(ids, pa.string())))
        self._numbers = cells._replace(values=numbers).where(~self._is_word & ~is_id)
        self._labels = self._text.where(spelt | is_id)

    def added_to(self, table: pa.Table) -> pa.Table:
        """Checked rows, in order of `input_row`, with their cells among those that they have."""
        numbers = table["input_row"].to_numpy()
        for nested, cells in zip(NESTED, (self._numbers, self._labels), strict=True):
            own = cells.where(np.isin(cells.rows, numbers))
            if len(own.rows):
                own = own._replace(rows=numbers.searchsorted(own.rows))
                table = Cells.joined([Cells.of(table[nested]), own]).put(table, nested)
        return table

    def notices(self, source: str) -> list[str]:
        """What a table's columns would draw. Only those with a cell that may draw one are made."""
        text, numbers = self._text, self._numbers
        mixed = text.names.filter(self._is_word & mask(pc.is_in(text.names, numbers.names)))
        marked = numbers.names.filter(are_likely_marks(numbers.values))
        notices = []
        for name in pc.unique(pa.concat_arrays([mixed, marked]))[:_LOOKED_OVER].to_pylist():
            own = text.where(mask(pc.equal(text.names, name)))
            raw = pa.table({name: own.values})
            _, extras = nest_cells(raw, [name], {})
            notices += stray_notices(extras, source, own.rows)
            notices += sentinel_notices(source, raw, extras.covariates)
        return notices
