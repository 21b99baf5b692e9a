"""The faults that trueup reports to its users, as opposed to bugs."""


class TrueupError(Exception):
    """A fault whose message is written for the user: what was found, where, and what to do."""


class InputError(TrueupError, ValueError):
    """A file, table, option or setting cannot be used as given."""


class FitError(TrueupError):
    """A campaign gives no function that can be trusted to correct readings."""


class StoreError(TrueupError):
    """The store cannot be opened, read or written."""


class MismatchError(StoreError):
    """A check said no: what is in the store is not what its ledger records. Commands exit 1."""

    def __init__(self, message: str, file: str | None = None) -> None:
        super().__init__(message)
        self.summary = {"file": file} if file else {}
