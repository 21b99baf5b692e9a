"""A request's body as a file that the readers can read."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from fastapi import HTTPException, Request
from pydantic import BaseModel, ConfigDict, Field, create_model
from starlette.datastructures import UploadFile

from trueup import readers
from trueup.errors import InputError
from trueup.options import Option, ReadOptions, declared, given
from trueup.readers.formats import find_format
from trueup.settings.file import Settings
from trueup.summary import Json
from trueup.web.answers import CSV, PARQUET

#: The most that a compressed file may unpack to, in multiples of the largest body.
_EXPANSION = 8
_BINARY = {"type": "string", "format": "binary"}
#: For OpenAPI: the ways to send a file.
FILE_BODIES: Json = {
    CSV: {"schema": {"type": "string"}},
    PARQUET: {"schema": _BINARY},
    "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _BINARY}}},
}


class _Query(BaseModel):
    """Options as query parameters. A mistyped one is refused."""

    model_config = ConfigDict(extra="forbid")

    name: str | None = Field(None, max_length=255, description="The input's name in the ledger.")

    def chosen(self, options: Mapping[str, Option]) -> Json:
        """Those of these options that were given, each read as the command line reads it."""
        found = given(self.model_dump(include=set(options)))
        for name, text in found.items():
            try:
                found[name] = parse(text) if (parse := options[name].parse) else text
            except ValueError:
                form = options[name].metavar
                raise InputError(
                    f"Parameter {name!r}: {text!r} is not of the form {form}."
                ) from None
        return found


def with_options(base: type[BaseModel], options: Mapping[str, Option]) -> Any:
    """A query that also has a parameter for each of these options."""
    fields: Json = {
        name: (list[str], Field([], description=each.help))
        if each.type == list[str]
        else ((str if each.parse else each.type) | None, Field(None, description=each.help))
        for name, each in options.items()
    }
    return create_model("Options", __base__=base, **fields)


FILE_OPTIONS = declared(ReadOptions)


class FileQuery(with_options(_Query, FILE_OPTIONS)):  # type: ignore[misc]
    """How to read a file. JSON readings take only `instrument`, `quantity` and `missing`."""


@dataclass(frozen=True)
class Upload:
    """A body, with the name that its sender gave it: text, and never part of a path."""

    name: str
    content: bytes

    @classmethod
    async def of(cls, request: Request, name: str | None) -> "Upload":
        """The whole body, or the one file in a form."""
        if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
            async with request.form(max_files=1) as form:
                parts = [part for _, part in form.multi_items()]
                if len(parts) != 1 or not isinstance(file := parts[0], UploadFile):
                    raise InputError("A form must hold one file alone. Put options in the query.")
                name, content = name or file.filename, await file.read()
        else:
            content = await request.body()
        if not content or content.isspace():
            raise InputError("The body is empty. Send rows in it.")
        return cls("".join(c if c.isprintable() else "?" for c in (name or "http")[:255]), content)

    def read(
        self, options: readers.ReadOptions, settings: Settings
    ) -> tuple[readers.Source, pa.Table]:
        """The raw table, whole, unless it is past the limits."""
        with self._spooled() as path:
            if find_format(path).name == "parquet":
                with suppress(OSError, pa.ArrowException):  # the reader words these better
                    footer = pq.read_metadata(path)
                    groups = map(footer.row_group, range(footer.num_row_groups))
                    self._check(footer.num_rows, sum(g.total_byte_size for g in groups), settings)
            source = readers.describe(path, options)
            notices = tuple(notice.replace(str(path), self.name) for notice in source.notices)
            source = replace(source, name=self.name, notices=notices)
            batches, rows, size = [], 0, 0
            for batch in readers.read_batches(path, options, settings.http.max_rows + 1):
                rows, size = rows + len(batch), size + batch.nbytes
                self._check(rows, size, settings)
                batches.append(batch)
        return source, pa.concat_tables(batches)

    def _check(self, rows: int, size: int, settings: Settings) -> None:
        most_rows, most_bytes = settings.http.max_rows, _EXPANSION * settings.http.max_body_bytes
        if rows > most_rows or size > most_bytes:
            excess = f"{most_rows:,} rows" if rows > most_rows else f"{most_bytes:,} bytes unpacked"
            raise HTTPException(413, f"{self.name} has more than {excess}. Send it in parts.")

    @contextmanager
    def _spooled(self) -> Iterator[Path]:
        suffix = re.search(r"\.[A-Za-z0-9]{1,8}\Z", self.name)
        try:
            with TemporaryDirectory(prefix="trueup-") as folder:
                path = Path(folder, "body" + (suffix[0] if suffix else ""))
                path.write_bytes(self.content)
                try:
                    yield path
                except InputError as error:
                    raise InputError(str(error).replace(str(path), self.name)) from None
        except OSError as error:
            cause = f"The body cannot be put in a temporary file: {error.strerror}."
            raise HTTPException(503, cause) from None
