"""The command line. Commands import the library inside their bodies, so that `--help` answers at once."""

from casccd.cli.app import main

__all__ = ["main"]
