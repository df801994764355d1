"""A Dask cluster as an executor."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from casccd.errors import CasccdError
from casccd.extras import require_extra

_CONNECT_SECONDS = 10


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """The cluster whose scheduler listens at `address`. It keeps running afterwards."""
    distributed = require_extra("distributed", "cluster")
    example = "An address looks like tcp://host:8786."
    if not address.strip():  # Dask would start a cluster of its own.
        raise CasccdError(f"The scheduler's address is empty. {example}")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise CasccdError(f"Cannot reach a Dask scheduler at {address!r}: {error}. {example}") from None
    with client:
        yield client.get_executor(pure=False)
