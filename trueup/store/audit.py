"""Explaining and verifying what the store holds."""

from trueup.store.base import Base


class Audit(Base):
    """Explaining and verifying what the store holds."""
