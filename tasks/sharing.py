"""How a job hands shares of its work to other processes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

from trueup.tasks.runner import T


class Workers(ABC):
    """Processes that see the same files and store; `trueup.flows.cluster` finds them on Dask."""

    count: int

    @abstractmethod
    def run(self, calls: Sequence[partial[T]]) -> list[T]:
        """Make the calls side by side, and give their results in order once all have ended.

        A call is made again if its worker dies, so it must bear repeating.
        """
