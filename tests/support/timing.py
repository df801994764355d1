"""What the tests of rates and delays share."""

import dataclasses

import numpy as np
from scipy.optimize import linprog

from models import suspension

BEST = {"ks": 1e5, "cs": 3259.325, "K": [[0, 0, -37407.85, -4086.40]]}


def car(**changes):
    return dataclasses.replace(suspension.problem(), **changes)


def highest_by_lp(g, lower, upper, fall, rise):
    """max g·v, where v stays within its bounds and each change is from −fall to rise."""
    changes = np.diff(np.eye(len(g)), axis=0)
    most = np.minimum(np.repeat([rise, fall], len(changes)), upper - lower)
    return -linprog(-g, A_ub=np.vstack([changes, -changes]), b_ub=most, bounds=(lower, upper)).fun
