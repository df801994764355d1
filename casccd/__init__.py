"""Robust control co-design: choose plant and controller together, with a proof that every limit holds.

The public names are listed in `__init__.pyi`. Each loads on first use, so that the command line starts quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
