"""The default executor: processes on this machine."""

from concurrent.futures import Executor


def local_processes(tasks: int) -> Executor:
    """One process per core, or per task if there are fewer. Unlike the standard pool, it needs no `__main__` guard."""
    import loky

    return loky.ProcessPoolExecutor(max_workers=max(1, min(tasks, loky.cpu_count())))
