"""Explaining and verifying what the store holds."""

from typing import Any

from trueup.store import verifying
from trueup.store.base import Base
from trueup.store.verification import Verification


class Audit(Base):
    """Explaining and verifying what the store holds."""

    def verify(self, replay: bool = False, anchor: str | None = None) -> Verification:
        """Check the chain, the derived tables and every file; see the result's `ok` and `faults`.

        `replay` also recomputes every stored value. `anchor` is a head hash kept elsewhere, which
        must be in the chain. Nothing is repaired, and no event is added.
        """
        timeout = self._ledger.timeout
        return verifying.verify(self.path, replay=replay, anchor=anchor, timeout=timeout)

    def last_verification(self) -> dict[str, Any] | None:
        """The summary of the last verification, if there has been one."""
        return verifying.last_run(self._disk)
