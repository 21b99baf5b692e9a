"""The tail, and files that are grouped, joined, packed or dropped. No event or file changes."""

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Integer, LargeBinary, Text

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """Add a table, an index, and columns that stay null for the files of format 1."""
    op.create_table(
        "tail",
        Column("name", Text, primary_key=True),
        Column("facts", Text, nullable=False),
        Column("content", LargeBinary, nullable=False),
    )
    op.create_index("events_by_time", "events", ["time", "seq"])
    op.add_column("files", Column("first_group", Integer))
    op.add_column("files", Column("last_group", Integer))
    op.add_column("files", Column("periods", Text))
    op.add_column("files", Column("since", BigInteger))
    op.add_column("files", Column("joinable", Boolean))
    op.add_column("files", Column("pack", Text))
    op.add_column("files", Column("dropped_in", BigInteger))
    op.add_column("files", Column("entry", Text))
    op.add_column("files", Column("waiting", BigInteger))
    # A process of the last release that still has the store open cannot see the tail, and so could
    # store a reading twice. With this, its next commit fails instead.
    op.alter_column("files", "input", new_column_name="source")
