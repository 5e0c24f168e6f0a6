"""A progress bar, for terminals only."""

import sys
from collections.abc import Iterator

_WIDTH = 30


def progress(starts: range) -> Iterator[int]:
    """Yield the first index of each chunk, and show how many problems are done."""
    if len(starts) < 2 or not sys.stderr.isatty():
        yield from starts
        return
    try:
        for done in starts:
            bar = "#" * (_WIDTH * done // starts.stop)
            print(f"\r[{bar:{_WIDTH}}] {done}/{starts.stop}", end="", file=sys.stderr, flush=True)
            yield done
    finally:
        print("\r\033[K", end="", file=sys.stderr, flush=True)
