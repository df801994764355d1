# In a checkout the bundled models lie in models/, where a type checker does not look for them.

from typing import Any

def __getattr__(name: str) -> Any: ...
