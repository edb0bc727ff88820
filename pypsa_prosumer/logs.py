"""Log messages of this package and of those that it calls."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler


@contextmanager
def quiet() -> Iterator[None]:
    """Suppress log messages that would repeat for every block. The caveats summarise them."""
    own = [f"pypsa_prosumer.{name}" for name in ("market", "rolling", "networks")]
    names = ("pypsa", "linopy", "pandapower", *own)
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(max(logging.ERROR, logger.level))
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Collect the warnings and the AC study's log messages, which a worker could not show.

    The list that this yields is filled when the block ends.
    """
    messages: list[str] = []
    handler = BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    loggers = [logging.getLogger(f"pypsa_prosumer.{name}") for name in ("ac", "stability")]
    passed_on = [logger.propagate for logger in loggers]
    for logger in loggers:
        logger.addHandler(handler)
        logger.propagate = False
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield messages
    finally:
        for logger, propagate in zip(loggers, passed_on, strict=True):
            logger.removeHandler(handler)
            logger.propagate = propagate
    texts = [str(warning.message) for warning in caught if warning.category is UserWarning]
    messages += dict.fromkeys(texts + [record.getMessage() for record in handler.buffer])
