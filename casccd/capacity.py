"""The largest sizes that casccd accepts. Each is checked before anything of that size is allocated."""

from casccd.errors import ModelError

MAX_HORIZON = 100_000
MAX_STATES = 5_000
MAX_ENTRIES = 100_000_000  # Of one matrix or recording, held dense: 800 MB.
MAX_VARIABLES = 2_000
MAX_UNCERTAIN = 8  # The proof visits every corner of every piece of the parameter box.
MAX_MARGIN_STATES = 300  # Of a loop with a StabilityMargin: each level set is an eigenproblem of twice this size.
MAX_VERTICES = 100_000
MAX_TUBE_VALUES = 200_000_000  # Steps × directions: 1.6 GB of bounds.
MAX_SEARCH_TERMS = 20_000_000  # Steps × directions × generators; the search keeps some twenty arrays of this size.
MAX_RECORDING_STEPS = 10_000_000  # Rows of one simulated run.
MAX_SWEEP_POINTS = 100_000
MAX_FILE_BYTES = 100_000_000


def require_at_most(size: float, limit: int, what: str, advice: str = "") -> None:
    """Refuse a size above its limit."""
    if size > limit:
        raise ModelError(f"{what} is {size:,}, and the most that casccd takes is {limit:,}. {advice}".rstrip())
