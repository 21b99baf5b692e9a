"""How a job's steps are run. A job is written once, against this interface."""

import logging
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

Summary = dict[str, Any]
"""What a job returns: JSON-safe, and exactly what its command prints with ``--json``."""


class Runner:
    """Runs each step as a plain call; `trueup.flows.runner.TaskRunner` makes it a task run."""

    flow_run: str | None = None
    """The id of the Prefect flow run, for the ledger."""

    def step(self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Run one step. It may be run again after a passing fault, so it must bear repeating."""
        return function(*args, **kwargs)

    def log(self, message: str) -> None:
        """Note progress."""
        logging.getLogger("trueup").info("%s", message)

    def report(self, summary: Summary) -> None:
        """Keep the job's summary with its run. A direct call has no run to keep it with."""


DIRECT = Runner()
