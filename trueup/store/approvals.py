"""Deciding which calibrations are in force."""

from trueup.store.base import Base


class Approvals(Base):
    """Deciding which calibrations are in force."""
