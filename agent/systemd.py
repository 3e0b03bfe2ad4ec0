"""What the agent tells systemd and its journal. Without them, it tells nothing."""

import logging
import os
import socket
from contextlib import suppress
from traceback import format_tb

MAX_TRACE_LINES = 10


def notify(news: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto(news.encode(), "\0" + address[1:] if address.startswith("@") else address)


def watchdog_interval_s() -> float:
    """How often to feed the watchdog; 0 if there is none."""
    return int(os.environ.get("WATCHDOG_USEC", 0)) / 4e6


def log_handler() -> logging.Handler:
    """Where standard error is the journal, records go to it with their fields."""
    if "JOURNAL_STREAM" in os.environ:
        from logging_journald import Facility, JournaldLogHandler, check_journal_stream

        with suppress(OSError, ValueError):
            if check_journal_stream():
                journal: logging.Handler = JournaldLogHandler("osb", Facility.DAEMON, use_message_id=False)
                journal.setFormatter(logging.Formatter("%(message)s"))
                journal.addFilter(_without_values)
                return journal
    stream = logging.StreamHandler()
    stream.setFormatter(logging.Formatter("%(levelname)s %(message)s"))
    stream.addFilter(_without_values)
    return stream


def _without_values(record: logging.LogRecord) -> bool:
    """An unforeseen error's own words may quote a password or a reading. Its kind and place cannot."""
    lines, error = [record.getMessage()], record.exc_info[1] if record.exc_info else None
    while error and len(lines) < MAX_TRACE_LINES:
        lines += [f"Traceback of {type(error).__name__}:", "".join(format_tb(error.__traceback__)).rstrip()]
        error = error.__cause__ or error.__context__
    record.msg, record.args, record.exc_info = "\n".join(lines), None, None
    return True
