"""Reads the points of a lookup table back from CasADi."""

import re

import casadi as ca
import numpy as np

from casccd.arrays import Array

# How far a table may be from the lines through its points, as a share of its largest value. This allows for rounding.
_TOLERANCE = 1e-9


def table_points(function: ca.Function) -> tuple[Array, Array] | None:
    """The grid of a linear `casadi.interpolant` of one argument, and one row of values for each of its results.

    None for any other function. CasADi shows the grid only in generated C, so what is read there is checked against
    the function: within each cell, and beyond both ends.
    """
    if function.class_name() != "LinearInterpolant" or function.nnz_in() != 1:
        return None
    generator = ca.CodeGenerator("table")
    generator.add(function)
    source = generator.dump()
    call = re.search(r"casadi_interpn\(res\[0\], 1, (\w+),", source)
    numbers = call and re.search(rf"\b{call[1]}\[\d+\] =\s*\{{([^}}]*)\}}", source)
    if not numbers:
        return None
    grid = np.array([float(number) for number in numbers[1].split(",")])
    values = function(grid[None]).full()
    cells = np.r_[0, np.arange(len(grid) - 1), len(grid) - 2]
    shares = np.r_[-1.0, np.full(len(grid) - 1, 0.5), 2.0]
    probes = grid[cells] + shares * np.diff(grid)[cells]
    expected = values[:, cells] + shares * np.diff(values)[:, cells]
    agrees = np.abs(function(probes[None]).full() - expected) <= _TOLERANCE * np.abs(values).max()
    return (grid, values) if agrees.all() else None
