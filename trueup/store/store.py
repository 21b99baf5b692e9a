"""The store as its users see it."""

from trueup.store.approvals import Approvals
from trueup.store.audit import Audit
from trueup.store.compaction import Compaction
from trueup.store.lists import Lists
from trueup.store.means import Means
from trueup.store.revisions import Revisions


class Store(Approvals, Revisions, Audit, Means, Compaction, Lists):
    """A folder with the ledger and the Parquet files. Several processes may use it at once.

    `path` defaults to $TRUEUP_STORE, else ./trueup-store. Opening finishes or discards what a
    crash left. With `create=False` the store must exist, and reading adds nothing to it, which
    suits a copy under audit. `timeout` is how many seconds a write waits for other writers.
    """
