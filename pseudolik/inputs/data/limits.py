"""Refusing a design that cannot fit in memory, before it is built."""

import os
from contextlib import suppress
from pathlib import Path

from pseudolik.base.messages import InputError

MOST_TERMS = 1_000_000
_COPIES = 2.5  # of the design that a fit may hold at once
_BYTES_PER_TERM = 1000
_ALWAYS_FITS = 2**25  # bytes, for which the machine is not asked


def available_memory() -> float:
    """Return the least of the machine's memory and any cap on this process, in bytes."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        used = 0
        with suppress(OSError):
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                limits.append(max(cap - used, 0))
    return min(limits)


def fits_in_memory(columns: float, rows: float) -> bool:
    needed = 8 * _COPIES * columns * rows
    return needed < _ALWAYS_FITS or needed <= available_memory()


def check_size(terms: int, columns: int, rows: int, compact: int) -> None:
    """Raise unless a design of this size can be fitted; `compact` columns are not copied."""
    columns = min(max(columns - compact, 0), 10**30)
    terms = min(terms, 10**30)
    needed = 8 * _COPIES * columns * rows + _BYTES_PER_TERM * terms
    if needed < _ALWAYS_FITS:
        return
    available = available_memory()
    if terms - compact > MOST_TERMS or needed > available:
        limit = f"{available / 1e9:,.1f} GB is available"
        if terms - compact > MOST_TERMS:
            limit = f"the limit is {MOST_TERMS:,} terms"
        raise InputError(
            f"the design is too large: {columns:,} columns by {rows:,} rows need about "
            f"{needed / 1e9:,.1f} GB of memory, and {limit}. Use fewer interactions or levels, "
            "or pass a large matrix through pseudolik.wide."
        )
