"""Hides a library's log message where we handle its subject ourselves."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def without_messages(logger_name: str, is_hidden: Callable[[str], bool]) -> Iterator[None]:
    def is_shown(record: logging.LogRecord) -> bool:
        return not is_hidden(record.getMessage())

    logger = logging.getLogger(logger_name)
    logger.addFilter(is_shown)
    try:
        yield
    finally:
        logger.removeFilter(is_shown)
