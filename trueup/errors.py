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


class DamagedFileError(StoreError):
    """One of the store's files cannot be used. `name` is its name in the ledger."""

    def __init__(self, name: str, where: str, cause: str) -> None:
        super().__init__(name, where, cause)
        self.name, self.where, self.cause = name, where, cause

    def __str__(self) -> str:
        return f"{self.fault}. Restore it: `trueup repair --from BACKUP`."

    @property
    def fault(self) -> str:
        """What is wrong, without the remedy."""
        return f"{self.where} {self.cause}"


class MissingFileError(DamagedFileError):
    """A file is not where the ledger has it."""

    def __init__(
        self, name: str, where: str, cause: str = "is named in the ledger but is missing"
    ) -> None:
        super().__init__(name, where, cause)
