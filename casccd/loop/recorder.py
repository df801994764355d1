"""Writes CasADi's operations with the few that have an enclosure, and each of them once."""

from collections import Counter
from functools import reduce
from typing import Literal, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from casccd.errors import ModelError
from casccd.loop.lookup import table_points

# "positive" and "nonnegative" have one enclosure but differ at zero, so a model that has both must not share them.
Name = Literal[
    "add",
    "subtract",
    "multiply",
    "square",
    "power",
    "exp",
    "expm1",
    "log",
    "log1p",
    "sin",
    "cos",
    "tan",
    "asin",
    "atan",
    "atan2",
    "sinh",
    "cosh",
    "tanh",
    "abs",
    "signed_square",
    "clip",
    "table",
    "sign",
    "positive",
    "nonnegative",
    "select",
]

_DIRECT: dict[int, Name] = {
    ca.OP_SUB: "subtract",
    ca.OP_EXP: "exp",
    ca.OP_EXPM1: "expm1",
    ca.OP_LOG: "log",
    ca.OP_LOG1P: "log1p",
    ca.OP_SIN: "sin",
    ca.OP_COS: "cos",
    ca.OP_TAN: "tan",
    ca.OP_ASIN: "asin",
    ca.OP_ATAN: "atan",
    ca.OP_ATAN2: "atan2",
    ca.OP_SINH: "sinh",
    ca.OP_COSH: "cosh",
    ca.OP_TANH: "tanh",
    ca.OP_FABS: "abs",
    ca.OP_SIGN: "sign",
}
# The operations with a kink or a jump, as a message names them.
_ROUGH = {
    ca.OP_FABS: "'fabs'",
    ca.OP_FMIN: "'fmin'",
    ca.OP_FMAX: "'fmax'",
    ca.OP_SIGN: "'sign'",
    ca.OP_ATAN2: "'atan2'",
    ca.OP_LT: "'<'",
    ca.OP_LE: "'<='",
    ca.OP_EQ: "'=='",
    ca.OP_NE: "'!='",
    ca.OP_NOT: "'logic_not'",
    ca.OP_AND: "'logic_and'",
    ca.OP_OR: "'logic_or'",
    ca.OP_IF_ELSE_ZERO: "'if_else'",
}


class Place(NamedTuple):
    group: Literal["variable", "coefficient", "operation"]
    number: int


class Entry(NamedTuple):
    """An operation. Its `parameters` are coefficients that shape it."""

    name: Name
    operands: tuple[Place, ...]
    parameters: tuple[Place, ...] = ()


Value: TypeAlias = ca.SX | Place
"""A coefficient, or the place of a value that varies."""


class Recorder:
    """Collects `coefficients` and `entries`. `what` names the expression in a refusal.

    With `smooth`, it refuses kinks and jumps. An entry that was merged into a later one may be left unused.
    """

    def __init__(self, what: str, *, smooth: bool) -> None:
        self.coefficients: list[ca.SX] = []
        self.entries: list[Entry] = []
        self._what = what
        self._smooth = smooth
        self._places: dict[Entry | tuple[bool, float], Place] = {}
        self._repeats: dict[Place, Counter[Place]] = {}
        self._truths: set[Place] = set()
        self._negations: set[tuple[Place, Place]] = set()

    def apply(self, code: int, operands: list[Value]) -> Value:
        """The result of CasADi's operation `code`, of which at least one operand varies."""
        if code in _ROUGH:
            self._allow_rough(_ROUGH[code])
        if code in _DIRECT:
            return self._add(_DIRECT[code], *operands)
        a = operands[0]
        b = operands[-1]
        match code:
            case ca.OP_ADD:
                return self._sum(a, b)
            case ca.OP_MUL:
                return self._product(a, b)
            case ca.OP_SQ:
                return self._square(a)
            case ca.OP_NEG:
                return self._product(a, ca.SX(-1))
            case ca.OP_TWICE:
                return self._product(a, ca.SX(2))
            case ca.OP_DIV:
                return self._product(a, 1 / b if isinstance(b, ca.SX) else self._power(b, ca.SX(-1)))
            case ca.OP_INV:
                return self._power(a, ca.SX(-1))
            case ca.OP_SQRT:
                return self._power(a, ca.SX(0.5))
            case ca.OP_POW | ca.OP_CONSTPOW:
                return self._power(a, b)
            case ca.OP_ACOS:
                return self._add("subtract", ca.SX(np.pi / 2), self._add("asin", a))
            case ca.OP_HYPOT:
                squares = [side**2 if isinstance(side, ca.SX) else self._add("square", side) for side in operands]
                return self._power(self._add("add", *squares), ca.SX(0.5))
            case ca.OP_FMIN | ca.OP_FMAX:
                return self._extreme(a, b, largest=code == ca.OP_FMAX)
            case ca.OP_IF_ELSE_ZERO:
                return self._add("select", self._truth(a), b, ca.SX(0))
            case _ if code in _ROUGH:
                return self._logic(code, a, b)
        name = next(key[3:].lower() for key in dir(ca) if key.startswith("OP_") and getattr(ca, key) == code)
        raise self._refusal(
            repr(name),
            "casccd has no enclosure for that. Write it with + − × ÷, powers, sqrt, exp, log, the trigonometric "
            "functions and their inverses, sinh, cosh, tanh, hypot, fabs, fmin, fmax, sign, if_else or a linear table.",
        )

    def call(self, function: ca.Function, operands: list[Value]) -> list[Value]:
        """The results of a function that CasADi did not inline, which must be a lookup table."""
        name = f"the casadi.Function {function.name()!r} ({function.class_name()})"
        points = table_points(function)
        if points is None:
            raise self._refusal(
                name,
                "casccd has no enclosure for that. Write it as a formula, or sample it into a "
                "casadi.interpolant(name, 'linear', [grid], values) of one argument, with numbers for its values.",
            )
        self._allow_rough(name)
        grid, values = points
        return [self._add("table", operands[0], parameters=tuple(map(ca.SX, np.append(grid, row)))) for row in values]

    def place(self, value: Value) -> Place:
        if not isinstance(value, ca.SX):
            return value
        key = (True, float(value)) if value.is_constant() else (False, value.element_hash())
        if key not in self._places:
            self._places[key] = Place("coefficient", len(self.coefficients))
            self.coefficients.append(value)
        return self._places[key]

    def _add(self, name: Name, *operands: Value, parameters: tuple[ca.SX, ...] = ()) -> Place:
        places = [self.place(operand) for operand in operands]
        if name == "multiply" and places[0] == places[1]:
            return self._add("square", places[0])
        if name in ("add", "multiply"):
            places.sort()
        entry = Entry(name, tuple(places), tuple(map(self.place, parameters)))
        if entry not in self._places:
            self._places[entry] = Place("operation", len(self.entries))
            self.entries.append(entry)
        return self._places[entry]

    def _made_by(self, name: Name, value: Value) -> Entry | None:
        """The entry that gives `value`, if it has this name."""
        if isinstance(value, ca.SX) or value.group != "operation":
            return None
        entry = self.entries[value.number]
        return entry if entry.name == name else None

    def _sum(self, a: Value, b: Value) -> Place:
        """CasADi writes if_else as (p if c else 0) + (q if not c else 0). That becomes one selection again."""
        first = self._made_by("select", a)
        second = self._made_by("select", b)
        if first and second:
            condition, p, p_otherwise = first.operands
            opposite, q, q_otherwise = second.operands
            if (condition, opposite) in self._negations and p_otherwise == q_otherwise == self.place(ca.SX(0)):
                return self._add("select", condition, p, q)
        return self._add("add", a, b)

    def _product(self, a: Value, b: Value) -> Place:
        """Factors v and |v| become one operation, wherever they stand in a product. So do repeated factors.

        One line fits x³ far better than lines fit x² and then its product with x.
        """
        left = self._factors(self.place(a))
        right = self._factors(self.place(b))
        factors = left + right
        for factor in factors:
            if absolute := self._made_by("abs", factor):
                pair = self._factors(absolute.operands[0]) + Counter([factor])
                if pair <= factors:
                    joined = self._add("signed_square", *absolute.operands)
                    return reduce(self._product, (factors - pair).elements(), joined)
        if all(factor.group == "coefficient" for factor in left & right):
            return self._add("multiply", a, b)
        powers = [self._whole_power(factor, times) for factor, times in sorted(factors.items(), reverse=True)]
        return reduce(lambda product, power: self._add("multiply", product, power), powers)

    def _square(self, a: Value) -> Place:
        """The square of a power is one power. That of any other product stays whole, which keeps it positive."""
        (factor, times), *others = self._factors(self.place(a)).items()
        return self._add("square", a) if others else self._whole_power(factor, 2 * times)

    def _whole_power(self, base: Place, times: int) -> Place:
        if times == 1:
            return base
        if base.group == "coefficient":
            return self.place(self.coefficients[base.number] ** times)
        result = self._add("square", base) if times == 2 else self._power(base, ca.SX(times))
        self._repeats[result] = Counter({base: times})
        return result

    def _factors(self, place: Place) -> Counter[Place]:
        if product := self._made_by("multiply", place):
            return self._factors(product.operands[0]) + self._factors(product.operands[1])
        return self._repeats.get(place, Counter([place]))

    def _power(self, base: Value, exponent: Value) -> Place:
        if isinstance(exponent, ca.SX):
            return self._add("power", base, parameters=(exponent,))
        logarithm = ca.log(base) if isinstance(base, ca.SX) else self._add("log", base)
        return self._add("exp", self._add("multiply", exponent, logarithm))

    def _extreme(self, a: Value, b: Value, *, largest: bool) -> Place:
        """max(a, b) or min(a, b), as a clip: min(max(argument, lower), upper). A clip of a clip is one clip."""
        if isinstance(a, ca.SX):
            a, b = b, a
        if not isinstance(b, ca.SX):
            excess = self._extreme(self._add("subtract", a, b), ca.SX(0), largest=largest)
            return self._add("add", b, excess)
        lower = ca.SX(-np.inf)
        upper = ca.SX(np.inf)
        if inner := self._made_by("clip", a):
            a = inner.operands[0]
            lower, upper = (self.coefficients[limit.number] for limit in inner.parameters)
        if largest:
            return self._add("clip", a, parameters=(ca.fmax(lower, b), ca.fmax(upper, b)))
        return self._add("clip", a, parameters=(lower, ca.fmin(upper, b)))

    def _logic(self, code: int, a: Value, b: Value) -> Value:
        """A comparison or a connective, whose result is 0 or 1."""
        match code:
            case ca.OP_LT:
                result = self._add("positive", self._add("subtract", b, a))
            case ca.OP_LE:
                result = self._add("nonnegative", self._add("subtract", b, a))
            case ca.OP_AND:
                result = self._add("multiply", self._truth(a), self._truth(b))
            case ca.OP_NE:
                result = self._add("add", self._logic(ca.OP_LT, a, b), self._logic(ca.OP_LT, b, a))
            case ca.OP_EQ:
                return self._not(self._logic(ca.OP_NE, a, b))
            case ca.OP_OR:
                return self._not(self._logic(ca.OP_AND, self._not(a), self._not(b)))
            case _:
                return self._not(a)
        self._truths.add(result)
        return result

    def _truth(self, value: Value) -> Value:
        """1 where the value is not zero, and else 0."""
        if isinstance(value, ca.SX):
            return ca.ne(value, 0)
        return value if value in self._truths else self._logic(ca.OP_NE, value, ca.SX(0))

    def _not(self, value: Value) -> Value:
        truth = self._truth(value)
        if isinstance(truth, ca.SX):
            return 1 - truth
        result = self._add("subtract", ca.SX(1), truth)
        self._truths.add(result)
        self._negations |= {(truth, result), (result, truth)}
        return result

    def _allow_rough(self, name: str) -> None:
        if self._smooth:
            raise self._refusal(
                name,
                "a linear model must be smooth in its uncertain parameters. Declare the result as an uncertain "
                "parameter of its own, or write the plant as a NonlinearPlant.",
            )

    def _refusal(self, name: str, reason: str) -> ModelError:
        subject = "an uncertain parameter" if self._smooth else "a signal or an uncertain parameter"
        return ModelError(f"{self._what} uses {name} on {subject}, and {reason}")
