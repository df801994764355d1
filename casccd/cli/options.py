"""The arguments that commands share, and their exit codes."""

from enum import IntEnum
from pathlib import Path
from typing import Annotated

import typer


class Exit(IntEnum):
    SAFE = 0
    UNSAFE = 1
    BAD_INPUT = 2
    UNKNOWN = 3


EXITS = {
    "safe": Exit.SAFE,
    "solved": Exit.SAFE,
    "unsafe": Exit.UNSAFE,
    "infeasible": Exit.UNSAFE,
    "unknown": Exit.UNKNOWN,
    "stopped": Exit.UNKNOWN,
}

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A bundled model's name, or the path of a model file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KNOB=VALUE", help="Set a knob of the model. May be repeated.")
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The folder for the results.  [default: out/MODEL]")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
DesignFile = Annotated[
    Path | None, typer.Option("--design", metavar="FILE", help="A result.json, or a JSON object of values.")
]
ParameterValues = Annotated[
    list[str] | None,
    typer.Option(
        "--parameter", metavar="NAME=VALUE", help="Fix an uncertain or known parameter.  [default: its middle]"
    ),
]
Starts = Annotated[int, typer.Option("--starts", metavar="N", help="Search from this many seeded starts.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="The same seed gives the same result.")]
TimeLimit = Annotated[
    float | None, typer.Option("--time-limit", metavar="SECONDS", help="Stop then, with the best design so far.")
]
Rigorous = Annotated[bool, typer.Option("--rigorous", help="Redo the proof in ball arithmetic.")]
