"""Equations written as text. They are parsed, and never executed."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

from recordings import InputError

FUNCTIONS = ("Abs", "atan", "cos", "exp", "log", "sign", "sin", "sqrt", "tan", "tanh")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_DERIVATIVE = re.compile(r"\s*(\w+)\s*=\s*d\(\s*(\w+)\s*\)\s*/\s*dt\s*")
_EXAMPLE = "v = Em + Ro*i^2"


def derivative_in(text: str) -> tuple[str, str] | None:
    """`("dx", "x")` if the text is `dx = d(x)/dt`."""
    match = _DERIVATIVE.fullmatch(text)
    return (match[1], match[2]) if match else None


def names_in(text: str) -> tuple[str, ...]:
    """The variables of an equation, from left to right."""
    names: dict[str, None] = {}
    pending = _sides(text)[::-1]
    while pending:
        match pending.pop():
            case ast.Name(name):
                names[name] = None
            case ast.Constant(int() | float()):
                pass
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                pending += [right, left]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                pending.append(operand)
            case ast.Call(ast.Name(function), [argument], []) if function in FUNCTIONS:
                pending.append(argument)
            case other:
                raise InputError(
                    f"{ast.unparse(other)!r} is not allowed. Use names, numbers, + - * / ^ and "
                    f"{', '.join(FUNCTIONS)}. Give a derivative its own equation: 'dx = d(x)/dt'."
                )
    return tuple(names)


def to_sympy(text: str) -> Any:
    """The left side minus the right side, of a text that `names_in` has accepted."""
    import sympy

    def build(node: Any) -> Any:
        steps = []
        while isinstance(node, ast.BinOp):  # a loop, as a long sum is a deep tree
            steps.append(node)
            node = node.left
        if isinstance(node, ast.Name):
            value = sympy.Symbol(node.id)
        elif isinstance(node, ast.Constant):
            value = sympy.Number(node.value)
        elif isinstance(node, ast.UnaryOp):
            value = _OPERATORS[type(node.op)](build(node.operand))
        else:
            value = getattr(sympy, node.func.id)(build(node.args[0]))
        for step in reversed(steps):
            value = _OPERATORS[type(step.op)](value, build(step.right))
        return value

    left, *right = map(build, _sides(text))
    return left - sum(right)


def _sides(text: str) -> list[ast.expr]:
    sides = " ".join(text.split()).replace("^", "**").split("=")
    try:
        if len(sides) <= 2:
            return [ast.parse(side.strip(), mode="eval").body for side in sides]
    except (SyntaxError, ValueError):
        pass
    except (RecursionError, MemoryError):
        raise InputError("it is too long or too deeply nested. Split it in two.") from None
    raise InputError(f"{text[:80]!r} is not an equation. Write it like {_EXAMPLE!r}.")
