"""Solve a model: `python scripts/solve.py [MODEL] [OPTIONS]` is `casccd solve`, on `suspension` by default."""

import sys

from casccd.cli import main

if __name__ == "__main__":
    named = len(sys.argv) > 1 and not sys.argv[1].startswith("-")
    sys.argv[1:1] = ["solve"] if named else ["solve", "suspension"]
    main()
