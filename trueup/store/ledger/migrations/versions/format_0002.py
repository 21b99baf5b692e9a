"""The tail, statements, supports, and files that are grouped, joined, packed or dropped.

No event or file changes.
"""

import json

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Integer, LargeBinary, String, Text

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """Add tables, indexes, and columns that stay null for the files of format 1."""
    op.create_table(
        "tail",
        Column("name", Text, primary_key=True),
        Column("facts", Text, nullable=False),
        Column("content", LargeBinary, nullable=False),
    )
    op.create_index("events_by_time", "events", ["time", "seq"])
    op.create_index("events_by_kind", "events", ["kind", "seq"])
    op.add_column("calibrations", Column("pattern", Boolean))
    op.create_index("calibrations_by_pattern", "calibrations", ["pattern"])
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
    op.create_table(
        "statements",
        Column("id", Text, primary_key=True),
        Column("event", BigInteger, nullable=False),
        Column("position", Integer, nullable=False),
        Column("kind", Text, nullable=False),
        Column("subject", Text, nullable=False),
        Column("start_time", BigInteger),
        Column("end_time", BigInteger),
        Column("content", Text, nullable=False),
        Column("withdrawn_in", BigInteger),
    )
    op.create_index("statements_by_subject", "statements", ["kind", "subject"])
    op.create_index("statements_by_end", "statements", ["kind", "end_time"])
    supports = op.create_table(
        "supports",
        Column("support_id", String(16), primary_key=True),
        Column("calibration_id", String(16), primary_key=True),
        Column("event", BigInteger, nullable=False),
    )
    op.create_index("supports_by_calibration", "supports", ["calibration_id"])
    # In format 1, only an interpolation rests on anything.
    query = "SELECT id, event, document FROM calibrations WHERE gates IS NULL"
    rows = [
        {"support_id": parent["id"], "calibration_id": id, "event": event}
        for id, event, document in op.get_bind().exec_driver_sql(query).all()
        for parent in json.loads(document)["parents"]
    ]
    op.bulk_insert(supports, rows)
