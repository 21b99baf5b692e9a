"""The store's Parquet files on S3-compatible storage, which cannot rename.

A move is a copy and then a delete, and it counts as made once the copy is there. An object is
deleted only after one has been seen further on, or when the ledger has no more need of it. So
looking in the order in which files move always finds a file, however processes overlap or die.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl

import pyarrow as pa
from pyarrow import fs

from trueup.errors import MissingFileError, StoreError
from trueup.store.files.disk import FOLDERS, KEPT, VERSIONED, Disk

_ONWARD = {
    "staging": KEPT,
    "campaigns": (),
    "attachments": (),
    "quarantine": (),
    "corrected": ("history",),
    "findings": ("history",),
    "history": (),
    "packs": (),
}
_URL = re.compile(r"s3://([A-Za-z0-9][\w.-]*)((?:/(?!\.\.?(?:[/?]|$))[^/?#]+)*)/?(?:\?([^#]*))?")
_ENDPOINT = re.compile(r"https?://[^/@?#\s]+/?")
# pyarrow gives the SDK's kind of error only in its message, and only after its own retries.
_PASSING = re.compile(
    "NETWORK_CONNECTION|REQUEST_TIMEOUT|SLOW_DOWN|THROTTLING|SERVICE_UNAVAILABLE|INTERNAL_FAILURE"
    r"|HTTP status 5\d\d"
)


class Address(NamedTuple):
    """Where the objects are."""

    bucket: str
    prefix: str
    region: str
    endpoint: str | None

    @classmethod
    def of(cls, url: str) -> "Address":
        """Read the URL and the environment. A refusal quotes neither: they may hold a secret."""
        match = _URL.fullmatch(url)
        options = dict(parse_qsl(match[3] or "", keep_blank_values=True)) if match else {}
        if not match or options.keys() - {"region", "endpoint"}:
            raise StoreError(
                "`files` under [store] must look like s3://bucket/prefix, with no options but "
                "?region=...&endpoint=... Credentials go in AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, never in the URL."
            )
        env = os.environ.get
        endpoint = options.get("endpoint") or env("AWS_ENDPOINT_URL_S3") or env("AWS_ENDPOINT_URL")
        if endpoint and not _ENDPOINT.fullmatch(endpoint):
            raise StoreError(
                "The S3 endpoint, from `files` under [store] or AWS_ENDPOINT_URL, must look like "
                "https://host or http://host:port."
            )
        # Given no region, the SDK would ask the network for one.
        region = options.get("region") or env("AWS_REGION") or env("AWS_DEFAULT_REGION")
        return cls(match[1], match[2], region or "us-east-1", (endpoint or "").rstrip("/") or None)


class Bucket(Disk):
    """Parquet files under one prefix of a bucket. The inbox and notes stay in the local folder."""

    def __init__(self, root: Path, url: str) -> None:
        super().__init__(root)
        self.address = Address.of(url)
        self._base = self.address.bucket + self.address.prefix

    @cached_property
    def _s3(self) -> fs.FileSystem:
        if not hasattr(fs, "S3FileSystem"):
            raise StoreError("This build of pyarrow has no S3 support. Install pyarrow's wheel.")
        s3 = fs.S3FileSystem(
            region=self.address.region,
            endpoint_override=self.address.endpoint,
            allow_delayed_open=True,  # a small file is then one request, not three
            connect_timeout=10,
            request_timeout=60,
        )
        # Otherwise a mistyped bucket would read as one whose files are all lost.
        if s3.get_file_info(self.address.bucket).type == fs.FileType.NotFound:
            raise StoreError(
                f"There is no bucket {self.address.bucket} at {self._server}. "
                "Create it, or correct `files` under [store]."
            )
        return s3

    @property
    def _server(self) -> str:
        return f"{self.address.endpoint or 'AWS'} (region {self.address.region})"

    @contextmanager
    def _remote(self, action: str) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            # The cause is what tells a flow that another try may succeed.
            cause = ConnectionError(str(error)) if _PASSING.search(str(error)) else error
            raise StoreError(
                f"Cannot {action} in s3://{self._base} at {self._server}: {error}. Check the "
                "endpoint, the region, the AWS credentials and their permissions, and try again."
            ) from cause

    def _key(self, folder: str, name: str) -> str:
        return f"{self._base}/{folder}/{name}"

    def _list(self, folder: str) -> list[str]:
        """Every name under a folder; pyarrow follows the pages."""
        with self._remote(f"list {folder}/"):
            selector = fs.FileSelector(f"{self._base}/{folder}", allow_not_found=True)
            return [info.base_name for info in self._s3.get_file_info(selector)]

    def _exists(self, folder: str, name: str) -> bool:
        # One request, where get_file_info would go on to look for a folder of that name.
        with self._remote(f"look for {folder}/{name}"), suppress(FileNotFoundError):
            self._s3.open_input_file(self._key(folder, name)).close()
            return True
        return False

    def _fetch(self, folder: str, name: str) -> pa.Buffer | None:
        """A whole object, or None if it is not there or leaves while it is being read."""
        with self._remote(f"read {folder}/{name}"):
            for last in (False, True):  # a late copy can bring back an object that had left
                try:
                    with self._s3.open_input_file(self._key(folder, name)) as file:
                        return file.read_buffer()
                except FileNotFoundError:
                    break
                except OSError:
                    if not self._exists(folder, name):
                        break
                    if last:
                        raise
        return None

    def delete(self, folder: str, name: str) -> None:
        """Delete an object, if it is there."""
        with self._remote(f"delete {folder}/{name}"), suppress(FileNotFoundError):
            self._s3.delete_file(self._key(folder, name))

    def _copy(self, name: str, source: str, target: str) -> bool:
        """Copy on the server; false if the object has left `source`."""
        with self._remote(f"copy {name} to {target}/"):
            for last in (False, True):
                if not self._exists(source, name):
                    break
                try:
                    self._s3.copy_file(self._key(source, name), self._key(target, name))
                    return True
                except OSError:
                    if last and self._exists(source, name):
                        raise
        return False

    def _has_moved_on(self, folder: str, name: str) -> bool:
        """Whether the file is further on, with at most the very same bytes left here."""
        for place in _ONWARD[folder]:
            if (ahead := self._fetch(place, name)) is not None:
                here = self._fetch(folder, name)
                return here is None or bool(here.equals(ahead))
        return False

    def where(self, folder: str, name: str) -> str:
        """A file's URL."""
        return f"s3://{self._key(folder, name)}"

    def make_folders(self) -> None:
        """Create the local folders. A bucket needs none."""
        if self.read_only:
            return
        with self._explained("create folders"):
            for name in set(FOLDERS) - _ONWARD.keys():
                (self.root / name).mkdir(parents=True, exist_ok=True)

    def names(self, folder: str) -> list[str]:
        """The names in a folder, without those whose move lacks only its delete."""
        if folder not in _ONWARD:
            return super().names(folder)
        names = self._list(folder)
        doubtful = set(names if folder == "staging" else ())
        if folder in VERSIONED and names:
            doubtful = set(self._list("history"))
        return [n for n in names if not (n in doubtful and self._has_moved_on(folder, n))]

    def holds(self, folder: str, name: str) -> bool:
        """Whether `names` would list this name now."""
        if folder not in _ONWARD:
            return super().holds(folder, name)
        return self._exists(folder, name) and not self._has_moved_on(folder, name)

    def staged(self) -> list[str]:
        """Everything in staging/, copied onward or not."""
        return self._list("staging")

    def left_behind(self) -> list[str]:
        """The names that are in both history/ and the folder before it."""
        return sorted(
            {n for each in VERSIONED for n in self._list(each)} & set(self._list("history"))
        )

    def stage(self, name: str, content: pa.Buffer, folder: str = "staging") -> None:
        """Upload a file aside. It is durable once the server has answered."""
        key = self._key(folder, name)
        with self._remote("write a file"), self._s3.open_output_stream(key, None) as file:
            file.write(content)

    def move(self, name: str, source: str, target: str) -> bool:
        """Copy, then delete; false if the file has left `source` already."""
        if not self._copy(name, source, target):
            return False
        # A slow copy can land after others have moved the file here and on again.
        if target in VERSIONED and self._exists("history", name):
            self.delete(target, name)
        self.delete(source, name)
        return True

    def sync(self, folder: str) -> None:
        """Nothing to do: a request that has been answered is durable."""

    def open(self, folder: str, name: str) -> pa.NativeFile:
        """Download a committed file, whole, since an open object does not survive a move."""
        for place in (folder, "staging", folder, "history"):  # the likeliest, then in order
            if (content := self._fetch(place, name)) is not None:
                return pa.BufferReader(content)
        raise MissingFileError(name, self.where(folder, name))
