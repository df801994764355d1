"""Runs the command line inside the test's process."""

import json
from typing import NamedTuple

import pytest

from casccd.cli import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        """Standard output as one document, without the tokens NaN and Infinity that Python alone accepts."""
        return json.loads(self.out, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def run(capfd, *arguments):
    capfd.readouterr()
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return Ran(ended.value.code, *capfd.readouterr())
