"""Every error that the package raises."""


class CloudIndexError(Exception):
    """The base of every error that cloudindex raises."""


class ArgumentError(CloudIndexError, ValueError):
    """An argument has the wrong type, shape or value."""


class OptionError(ArgumentError):
    """An option, rather than the data, is wrong. On the command line that is wrong usage."""


class ReadError(CloudIndexError, ValueError):
    """A file does not hold a usable cloud."""


class SeveralCloudsError(ReadError):
    """A file holds several clouds, where one is wanted."""


class MachineError(CloudIndexError, ValueError):
    """A file cannot be read for want of something on this machine. The file may be sound, so it is never skipped."""


class UnknownIdError(CloudIndexError, KeyError):
    """The index holds no cloud with this id."""

    def __str__(self) -> str:
        # KeyError would put the whole sentence in quotes.
        return str(self.args[0])


class StoreError(CloudIndexError):
    """An index cannot be opened or written."""


class ConflictError(StoreError):
    """Another writer committed first, to the index that this error names."""

    def __str__(self) -> str:
        return (
            f"Another writer committed to {self.args[0]} first. Open it again, and repeat the change if it is missing."
        )


class DamageError(StoreError):
    """Stored bytes are missing or differ from those that were committed."""

    def __init__(self, message: str, cause: str = "", ids: list[str] | None = None) -> None:
        super().__init__(message)
        self.cause = cause
        self.ids = ids or []


class MissingExtraError(CloudIndexError, ImportError):
    """An optional dependency is not installed."""
