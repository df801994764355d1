"""A controller as C that needs nothing but <math.h>."""

import json
import re
from collections.abc import Sequence

import casadi as ca
import numpy as np

import casccd
from casccd.arrays import symbolic
from casccd.errors import ModelError
from casccd.io.export.matrices import Designed
from casccd.io.results.fingerprint import fingerprint
from casccd.modeling.delays import delay_of_each
from casccd.modeling.parameters import Variables


def c_files(designed: Designed, name: str) -> tuple[str, str]:
    """The source and the header. Every symbol that they export begins with `name`, which is an identifier."""
    if designed.problem.controller is None:
        raise ModelError("The problem has no controller to write as C.")
    law, plant, macro = designed.loop.law, designed.problem.plant, name.upper()
    declarations, body = _program(designed, name) if law.command is None else _law(designed, name)
    banner = f"/* Written by casccd {casccd.__version__} for the problem {fingerprint(designed.problem)[:16]}. */\n"
    banner += _bought(designed)
    header = f"""{banner}#ifndef {macro}_H
#define {macro}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {macro}_DT {designed.loop.dt!r}
{_delays(designed)}
{_legend("measured", law.sensors.names, designed)}
#define {macro}_MEASURED {len(law.sensors.names)}

{_legend("u", plant.inputs, designed)}
#define {macro}_INPUTS {len(plant.inputs)}

{declarations}
#ifdef __cplusplus
}}
#endif

#endif
"""
    return banner + body, header


def _law(designed: Designed, name: str) -> tuple[str, str]:
    loop, law, macro = designed.loop, designed.loop.law, name.upper()
    command = law.command
    if law.clip is not None:
        lower, upper = (ca.densify(symbolic(limit)) for limit in law.clip)
        command = ca.fmin(ca.fmax(command, lower), upper)
    known = loop.uncertain.known
    fixed = ca.vertcat(loop.design.symbols, loop.gain)
    values = ca.SX(ca.DM(designed.instance.certain.reshape(-1, 1)))
    results = [ca.densify(ca.substitute(part, fixed, values)) for part in (command, law.next_memory(command))]
    arguments = {"measured": law.measured, "memory": law.memory} | ({"known": known.symbols} if known else {})
    kernel = ca.Function(f"{name}_kernel", list(arguments.values()), results, list(arguments), ["u", "next"])
    # These refuse a gain that is not finite.
    designed.controller()
    designed.clip()
    generator = ca.CodeGenerator(f"{name}_kernel", {"with_export": False})
    generator.add(kernel)
    size = law.memory.shape[0]
    step = f"{name}_step({name}_state* state, const double* measured, {'const double* known, ' * bool(known)}double* u)"
    passed = "  arg[2] = known;\n" * bool(known)
    declarations = f"""{_known(known, macro)}{_legend("memory", law.memory_names, designed)}
#define {macro}_MEMORY {size}

typedef struct {{
  double memory[{max(size, 1)}];
}} {name}_state;

/* Call once, before the first step. */
void {name}_reset({name}_state* state);

/* Call every {macro}_DT, and hold u until the next call. Nothing is allocated. */
void {step};
"""
    body = f"""{generator.dump()}
#include "{name}.h"

void {name}_reset({name}_state* state) {{
  int i;
  for (i = 0; i < {max(size, 1)}; ++i) state->memory[i] = 0.0;
}}

void {step} {{
  const {name}_state before = *state;
  const double* arg[{kernel.sz_arg()}];
  double* res[{kernel.sz_res()}];
  casadi_int iw[{max(kernel.sz_iw(), 1)}];
  double w[{max(kernel.sz_w(), 1)}];
  arg[0] = measured;
  arg[1] = before.memory;
{passed}  res[0] = u;
  res[1] = state->memory;
  {name}_kernel(arg, res, iw, w, 0);
}}
"""
    return declarations, body


def _program(designed: Designed, name: str) -> tuple[str, str]:
    data, macro = designed.quadratic_program(), name.upper()
    sizes = {"H": f"[{macro}_PLANNED][{macro}_PLANNED]", "G": f"[{macro}_PLANNED][{macro}_MEASURED]"}
    arrays = {key: f"const double {name}_{key}{sizes.get(key, f'[{macro}_PLANNED]')}" for key in data}
    declarations = f"""/* Every {macro}_DT, find the plan U that minimises 0.5 U'H U + (G measured + g)'U
   with lower <= U <= upper. u is its first {macro}_INPUTS entries. */
#define {macro}_PLANNED {len(data["g"])}

{"".join(f"extern {array};{chr(10)}" for array in arrays.values())}"""
    definitions = "".join(f"\n{arrays[key]} = {_initialiser(values)};\n" for key, values in data.items())
    return declarations, f'#include <math.h>\n\n#include "{name}.h"\n{definitions}'


def _delays(designed: Designed) -> str:
    """A comment on each delay that the proof counts on. The code adds none."""
    delays = delay_of_each(designed.problem.input_delay, designed.problem.plant)
    return "".join(
        f"/* The model has u[{i}] reach the plant {delay:.12g} DT after the measurement. This code adds no delay. */\n"
        for i, delay in enumerate(delays)
        if delay
    )


def _initialiser(values: np.ndarray) -> str:
    if values.ndim == 2:
        return "{\n" + "".join(f"  {_initialiser(row)},\n" for row in values) + "}"
    return "{" + ", ".join(repr(value).replace("inf", "INFINITY") for value in values.tolist()) + "}"


def _known(known: Variables, macro: str) -> str:
    """The declarations for the argument `known`, which a problem without known parameters does not have."""
    if not known:
        return ""
    labels = [
        f"{each.name}, from {each.lower.item()!r} to {each.upper.item()!r} {each.unit}".rstrip() for each in known
    ]
    return f"""{_comments("known", labels)}
/* The proof holds while each stays constant and within its range. */
#define {macro}_KNOWN {len(known)}

"""


def _legend(array: str, names: Sequence[str], designed: Designed) -> str:
    units = designed.problem.plant.units
    return _comments(array, [f"{name} in {units[name]}" if units.get(name) else name for name in names])


def _comments(array: str, labels: Sequence[str]) -> str:
    """A comment with each entry's label. Only characters that cannot end a comment or join lines are kept."""
    safe = [re.sub(r"[^\w /^.,()\[\]%°+-]", "_", label) for label in labels]
    return "\n".join(f"/* {array}[{i}]: {label} */" for i, label in enumerate(safe)) or f"/* There is no {array}. */"


def _bought(designed: Designed) -> str:
    """A comment on each choice and part, as JSON text. What could end a comment or form a trigraph is escaped too."""
    variables = designed.loop.design
    design = variables.unpack(designed.instance.design)
    texts = [f"{json.dumps(each.name)}: {json.dumps(design[each.name])}" for each in variables if each.catalogue]
    safe = [re.sub(r"[*?]", lambda match: f"\\u{ord(match[0]):04x}", text) for text in texts]
    return "".join(f"/* For {text} */\n" for text in safe)
