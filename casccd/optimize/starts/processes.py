"""The default executor: processes on this machine."""

import os
import threading
import time
from concurrent.futures import Executor


def local_processes(tasks: int) -> Executor:
    """One process per core, or per task if there are fewer. Unlike the standard pool, it needs no `__main__` guard."""
    import loky

    return loky.ProcessPoolExecutor(
        max_workers=max(1, min(tasks, loky.cpu_count())), initializer=_end_with, initargs=(os.getpid(),)
    )


def _end_with(parent: int) -> None:
    """Exit when the parent does. A worker would otherwise outlive one that was killed, and wait for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # On Windows a launcher may stand between the two, and a parent's id outlives it.
        threading.Thread(target=watch, daemon=True).start()
