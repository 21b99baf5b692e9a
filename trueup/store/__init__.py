"""The ledger and the Parquet files."""

from trueup.store.records import ChannelStatus, Committed, Event, Input, Provenance, Published
from trueup.store.store import Store

__all__ = ["ChannelStatus", "Committed", "Event", "Input", "Provenance", "Published", "Store"]
