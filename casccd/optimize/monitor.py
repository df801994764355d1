"""The clock, Ctrl-C and progress of a search."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from casccd.arrays import as_number
from casccd.errors import ModelError
from casccd.results.solution import Progress


class Stopped(Exception):
    """Unwinds a search whose time is up, or that was interrupted."""


def deadline_after(time_limit: float | None) -> float | None:
    """The time on the wall clock at which `time_limit` seconds from now are up."""
    if time_limit is None:
        return None
    if as_number(time_limit, "time_limit") < 0:
        raise ModelError(f"time_limit is {time_limit}; it cannot be negative.")
    return time.time() + time_limit


class Monitor:
    """Counts and reports a search's iterations, and says when it must stop.

    `deadline` is on the wall clock, so that it means the same in another process.
    """

    def __init__(self, deadline: float | None = None, progress: Callable[[Progress], None] | None = None) -> None:
        self.deadline = deadline
        self.interrupted = False
        self.iterations = 0
        self._progress = progress
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def expired(self) -> bool:
        return self.interrupted or (self.deadline is not None and time.time() >= self.deadline)

    def check(self) -> None:
        """Raise `Stopped` if time is up or the user has interrupted."""
        if self.expired:
            raise Stopped

    def iterated(self, phase: str, cost: float, violation: float) -> None:
        """Count one iteration, and pass it to the progress callback."""
        self.iterations += 1
        if self._progress is not None:
            self._progress(Progress(phase, self.iterations, self.seconds, float(cost), float(violation)))

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Make the first Ctrl-C a request to stop, since IPOPT cannot pass an exception on. A second aborts."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or previous is not signal.default_int_handler:
            yield
            return

        def request_stop(number: int, frame: FrameType | None) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, previous)

        signal.signal(signal.SIGINT, request_stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
