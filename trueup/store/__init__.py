"""The ledger and the Parquet files."""

from trueup.store.changes.commit import Committed
from trueup.store.decision import Published
from trueup.store.events import Event, Input, Provenance
from trueup.store.state import ChannelStatus
from trueup.store.store import Store

__all__ = ["ChannelStatus", "Committed", "Event", "Input", "Provenance", "Published", "Store"]
