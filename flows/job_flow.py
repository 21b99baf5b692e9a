"""The flow of a job that is given files, and that makes its store if there is none."""

import json
from collections.abc import Callable
from typing import Any

from prefect import Flow
from prefect.context import FlowRunContext

from trueup.errors import InputError
from trueup.settings.file import store_folder
from trueup.store.location import has_ledger
from trueup.tasks.runner import P, T

#: Bytes of one parameter that are shown on the run's page. A server takes 512 kB in all.
_LONGEST = 100_000


class _JobFlow(Flow[P, T]):
    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """What the server is told. The job itself gets its parameters whole."""
        return {k: _recorded(v) for k, v in super().serialize_parameters(parameters).items()}


def _recorded(value: Any) -> Any:
    try:  # NaN and a file name that is not UTF-8 have no place in JSON
        size = len(json.dumps(value, allow_nan=False))
        json.dumps(value, ensure_ascii=False).encode()
    except ValueError:
        return ascii(value)[:_LONGEST]
    return value if size <= _LONGEST else f"<{size:,} bytes, too long to record>"


def job_flow(function: Callable[P, T]) -> Flow[P, T]:
    """Make the flow ``trueup-NAME``, which can be called with any number of files."""
    return _JobFlow(function, name=f"trueup-{function.__name__}", persist_result=False)


def refuse_stray_store(store: str | None) -> None:
    """Raise rather than make a store in a worker's current folder, which goes with the run."""
    context, folder = FlowRunContext.get(), store_folder(store)
    pooled = context and context.flow_run and context.flow_run.work_pool_name
    if pooled and not folder.is_absolute() and not has_ledger(folder):
        raise InputError(
            f"There is no store at {folder.absolute()}, and a worker may delete its current folder "
            "after the run. Give the deployment's parameter `store` as an absolute path."
        )
