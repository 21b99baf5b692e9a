"""The faults that trueup reports to its users, as opposed to bugs."""


class TrueupError(Exception):
    """A fault whose message is written for the user: what was found, where, and what to do."""


class InputError(TrueupError, ValueError):
    """A file, table, option or setting cannot be used as given."""


class FitError(TrueupError):
    """A campaign gives no function that can be trusted to correct readings."""


class StoreError(TrueupError):
    """The store cannot be opened, read or written."""
