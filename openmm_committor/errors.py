"""The errors that are shown to users as a short message, without a traceback."""


class CommittorError(Exception):
    """Something that the user can put right. The message says what, and how."""


class SettingError(CommittorError):
    """A fault in the value of one key. The command line adds the file and the line."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


class UnstableError(CommittorError):
    """The dynamics blew up."""


class Interrupted(CommittorError):
    """A signal asked the run to stop. What had been sampled is saved."""
