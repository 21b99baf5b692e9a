"""Putting stored readings right."""

from trueup.store.base import Base


class Revisions(Base):
    """Putting stored readings right."""
