"""Failures that are told to the user in one line, with no traceback."""


class AgentError(Exception):
    exit_status = 1


class BadInputError(AgentError):
    exit_status = 2


class SettingError(Exception):
    """A key of a table is wrong. Whoever read the table adds the file and the line."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key
