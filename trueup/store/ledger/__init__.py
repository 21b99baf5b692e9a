"""The ledger: its database, its hash chain, and the tables that follow from its events."""
