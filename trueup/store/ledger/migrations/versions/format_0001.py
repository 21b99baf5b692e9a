"""The first format."""

from alembic import op
from sqlalchemy import BigInteger, Column, Integer, String, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    """Create the tables."""
    op.create_table(
        "store_format",
        Column("version", Integer, primary_key=True, autoincrement=False),
        Column("software", Text, nullable=False),
    )
    op.create_table(
        "events",
        Column("seq", BigInteger, primary_key=True, autoincrement=False),
        Column("time", BigInteger, nullable=False),
        Column("kind", Text, nullable=False),
        Column("previous", String(64), nullable=False),
        Column("hash", String(64), nullable=False),
        Column("body", Text, nullable=False),
    )
    op.create_table(
        "receipts",
        Column("sha256", String(64), primary_key=True),
        Column("received", BigInteger, nullable=False),
    )
    op.create_table(
        "calibrations",
        Column("id", String(16), primary_key=True),
        Column("event", BigInteger, nullable=False),
        Column("position", Integer, nullable=False),
        Column("instrument_id", Text, nullable=False),
        Column("quantity", Text, nullable=False),
        Column("fingerprint", Text, nullable=False),
        Column("valid_from", BigInteger),
        Column("valid_to", BigInteger),
        Column("document", Text, nullable=False),
        Column("state", Text, nullable=False),
        Column("published_in", BigInteger),
        Column("revoked_in", BigInteger),
        Column("gates", Text),
        Column("as_found", Text),
        Column("unit", Text),
        Column("reference_unit", Text),
        Column("line", Text),
    )
    op.create_index("calibrations_by_channel", "calibrations", ["instrument_id", "quantity"])
    op.create_index("calibrations_by_publication", "calibrations", ["published_in"])
    op.create_index("calibrations_by_revocation", "calibrations", ["revoked_in"])
    op.create_table(
        "files",
        Column("name", Text, primary_key=True),
        Column("folder", Text, nullable=False),
        Column("sha256", String(64), nullable=False),
        Column("size", BigInteger, nullable=False),
        Column("row_count", BigInteger, nullable=False),
        Column("first_time", BigInteger),
        Column("last_time", BigInteger),
        Column("first_row", BigInteger),
        Column("last_row", BigInteger),
        Column("input", String(64)),
        Column("added_in", BigInteger, nullable=False),
        Column("removed_in", BigInteger),
    )
    op.create_index("files_by_time", "files", ["folder", "last_time"])
    op.create_index("files_by_input", "files", ["input", "folder"])
    op.create_index("files_by_addition", "files", ["added_in"])
    op.create_index("files_by_removal", "files", ["removed_in"])
    op.create_table(
        "channels",
        Column("instrument_id", Text, primary_key=True),
        Column("quantity", Text, primary_key=True),
        Column("last_time", BigInteger),
        *(Column(f"flag_{flag}", BigInteger, nullable=False) for flag in (1, 2, 3, 4, 9)),
    )
    op.create_table(
        "spans",
        Column("instrument_id", Text, primary_key=True),
        Column("quantity", Text, primary_key=True),
        Column("calibration_id", Text, primary_key=True),
        Column("first_time", BigInteger, nullable=False),
        Column("last_time", BigInteger, nullable=False),
        Column("readings", BigInteger, nullable=False),
    )
    op.create_table(
        "inputs",
        Column("sha256", String(64), primary_key=True),
        Column("name", Text, nullable=False),
        Column("received", BigInteger, nullable=False),
        Column("event", BigInteger, nullable=False),
    )
    op.create_table(
        "extra_columns",
        Column("kind", Text, primary_key=True),
        Column("name", Text, primary_key=True),
    )
