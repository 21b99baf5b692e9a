"""The jobs: what trueup can be asked to do, as plain code that knows no Prefect.

A job that can be shared among workers plans its shares, runs one share, and merges the results.
Its steps are gathered in a class `Steps`, for which a flow puts in their Prefect tasks.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from trueup.summary import Summary

S = TypeVar("S", bound=Summary)

Folder = str | Path | None


@dataclass(frozen=True)
class Job(Generic[S]):
    """One request for a job that has a flow. Its fields are that flow's parameters."""

    #: The flow is `trueup.flows.NAME.NAME`.
    name: ClassVar[str]
    #: Whether a store's Dask cluster would take the work.
    shared: ClassVar[bool] = False

    #: The id of the Prefect flow run, for the ledger.
    flow_run: str | None = field(default=None, kw_only=True)

    def run(self) -> S:
        """Do the whole job here, with no Prefect."""
        raise NotImplementedError
