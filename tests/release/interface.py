"""Describes what a user's program can rely on, through public imports alone. `compatibility.py` has the format."""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import typer

import casccd as cc
from casccd.cli import main
from tests.release import loops
from tests.release.compatibility import signature

ROOT = Path(__file__).parents[2]
# Those that users run. The other files in scripts/ are modules that these import.
SCRIPTS = (
    "benchmark",
    "benchmark_nonlinear",
    "benchmark_piecewise",
    "benchmark_reach",
    "benchmark_sweep",
    "compare_baseline",
    "quickstart",
    "reproduce_paper",
    "solve",
)


def describe(scratch):
    """Every entry. Files that it needs go into the folder `scratch`."""
    parts = [_package(), _results(scratch), _commands(), _endings(scratch), _models(scratch), _scripts()]
    return {entry: words for part in parts for entry, words in part}


def _package():
    yield "names casccd", sorted(cc.__all__)
    for name in sorted(cc.__all__):
        value, label = getattr(cc, name), f"casccd.{name}"
        if not inspect.isclass(value):
            yield f"call {label}", signature(value)
        elif issubclass(value, enum.Enum):
            yield f"names {label}", [f"{member.name}={member.value!r}" for member in value]
            yield f"names {label} bases", _bases(value)
        elif issubclass(value, Exception):
            yield f"names {label} bases", _bases(value)
        else:
            yield f"call {label}", signature(value)
            yield from _members(label, value)


def _bases(kind):
    """Those that a user can name."""
    return [
        base.__name__ for base in kind.__mro__[1:-1] if base.__module__ == "builtins" or base.__name__ in cc.__all__
    ]


def _members(label, value):
    """The fields, other attributes and methods of a class or an instance."""
    fields = _public(field.name for field in dataclasses.fields(value)) if dataclasses.is_dataclass(value) else []
    others = [name for name in _public(dir(value)) if name not in fields]
    if fields:
        yield f"fields {label}", fields
    if others:
        yield f"names {label}", others
    for name in others:
        if inspect.isroutine(inspect.getattr_static(value, name)):
            yield f"call {label}.{name}", signature(getattr(value, name))


def _public(names):
    return [name for name in names if not name.startswith("_")]


def _results(scratch):
    """Types without a public name are known by the call that gives them."""
    p = cc.Parameters()
    problem = loops.scalar(p, loops.gain(p), input_set=cc.Box(-0.5, 0.5))
    progress = []
    solution = cc.solve(problem, progress=progress.append)
    comparison = cc.compare(problem, methods=["set-based"])
    with ThreadPoolExecutor(1) as executor:
        sweep = cc.sweep(lambda unused: problem, {"unused": [0]}, executor=executor)
    results = {
        "solve()": solution,
        "solve().prices[]": solution.prices[0],
        "solve().optima[]": solution.optima[0],
        "solve() progress": progress[0],
        "reach()": cc.reach(problem, solution.design),
        "compare()": comparison,
        "compare().entries[]": comparison.entries["set-based"],
        "sweep()": sweep,
        "sweep().points[]": sweep.points[0],
        "nominal_design()": cc.nominal_design(problem),
        "minmax_design()": cc.minmax_design(problem),
        "load_result()": cc.load_result(cc.save_result(scratch / "result.json", problem, solution)),
    }
    for label, result in results.items():
        yield from _members(label, result)
    yield "names solve().stats", list(solution.stats)
    yield "names solve().certificate.cost_terms", list(solution.certificate.cost_terms)

    # Programs unpack this tuple, so even a longer one would break them.
    systems = cc.to_control(problem, solution.design)
    yield "value to_control()", [f"{name}: {type(getattr(systems, name)).__name__}" for name in systems._fields]

    (scratch / "recording.csv").write_text("v\n0.1\n0\n")
    recording = cc.read_disturbance(scratch / "recording.csv", problem)
    yield "value read_disturbance()", [type(recording).__name__, str(recording.dtype), str(recording.shape)]


def _commands():
    """A command reads as a call: its arguments, then `*`, then each spelling of each option."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True, return_value=0) as call:
        run("--help")
    group = typer.main.get_command(call.call_args.args[0])
    yield "names help options", group.context_settings["help_option_names"]
    for label, command in {"casccd": group, **{f"casccd {n}": c for n, c in group.commands.items()}}.items():
        arguments = [_usage(p.metavar or p.name, p) for p in command.params if p.param_type_name == "argument"]
        options = [p for p in command.params if p.param_type_name == "option"]
        flags = [_usage(flag, p) for p in options for flag in (*p.opts, *p.secondary_opts)]
        yield f"call {label}", [*arguments, "*", *flags]


def _usage(name, parameter):
    takes_value = parameter.param_type_name == "option" and not parameter.is_flag
    usage = name + " VALUE" * takes_value + "..." * parameter.multiple
    return usage if parameter.required else f"{usage}={parameter.default}"


def run(*arguments):
    """A command's exit code and its standard output."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as ended:
            return ended.code, out.getvalue()


def _endings(scratch):
    """The exit code of each outcome, and the keys of its JSON document."""
    (scratch / "safe.json").write_text('{"K": -0.5}')
    (scratch / "unsafe.json").write_text('{"R": 1}')
    (scratch / "calm.csv").write_text("0\n0\n")
    (scratch / "rough.csv").write_text("2\n2\n")
    good = [loops.__file__, "--set", "loop=uncertain"]
    bad = [loops.__file__, "--set", "loop=lqr_infeasible"]
    safe, unsafe = [*good, "--design", scratch / "safe.json"], [*bad, "--design", scratch / "unsafe.json"]
    outcomes = {
        "solve, solved": ["solve", *good],
        "solve, infeasible": ["solve", *bad],
        "solve, stopped": ["solve", *good, "--time-limit", 0],
        "solve, bad input": ["solve", "no_such_model"],
        "solve, bad usage": ["solve", "--no-such-option"],
        "verify, safe": ["verify", *safe],
        "verify, unsafe": ["verify", *unsafe],
        "simulate, within limits": ["simulate", *safe, "--disturbance", scratch / "calm.csv"],
        "simulate, limit broken": ["simulate", *unsafe, "--disturbance", scratch / "rough.csv"],
    }
    for outcome, arguments in outcomes.items():
        code, out = run(*arguments, "--json")
        yield f"value exit code of {outcome}", [code]
        yield f"names JSON of {outcome}", list(json.loads(out))


def _models(scratch):
    any_solution = cc.load_result(ROOT / "tests" / "fixtures" / "result_format_1.json")
    for listed in json.loads(run("models", "--json")[1]):
        label = f"casccd.models.{listed['name']}"
        problem = cc.load_model(listed["name"])
        saved = cc.save_result(scratch / "model.json", problem, any_solution)
        yield f"value {label} fingerprint", [json.loads(saved.read_text())["fingerprint"]]
        yield f"value {label} variables", re.findall(r"'(.+?)'", repr(problem.parameters))
        yield from _module(label)


def _module(label):
    """A model's functions and constants. The knobs are the parameters of `problem`."""
    module = importlib.import_module(label)
    for name in _public(dir(module)):
        value = getattr(module, name)
        if inspect.isfunction(value):
            yield f"call {label}.{name}", signature(value)
        elif name.isupper():
            yield f"value {label}.{name}", np.atleast_1d(value).tolist()


def _scripts():
    for name in SCRIPTS:
        if (ROOT / "scripts" / f"{name}.py").is_file():
            yield f"names scripts/{name}.py", []
