"""Bringing an older file's record up to the current version, before any class is built."""

from collections.abc import Callable
from typing import Any

VERSION = 1

# By version, what turns the JSON of its record into that of the next version.
STEPS: dict[int, Callable[[Any], Any]] = {}


def upgrade(record: Any, version: int) -> Any:
    for old in range(version, VERSION):
        record = STEPS[old](record)
    return record
