"""Failures that are told to the user in one line, with no traceback."""


class AgentError(Exception):
    exit_status = 1


class BadInputError(AgentError):
    exit_status = 2
