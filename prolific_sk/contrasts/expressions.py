"""From an expression such as ``(B + C) / 2 - A`` to a weight for each arm.

The arms' names are first replaced by plain ones, as they may hold spaces, hyphens and digits.
Python's parser then gives the syntax tree. Nothing in it is ever evaluated as Python.
"""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real

import numpy as np

from prolific_sk.data.design_columns import arm_name
from prolific_sk.data.labels import label_number
from prolific_sk.formatting import listing, nearest

_LONGEST = 2000
_NUMBER = r"\d+\.?\d*|\.\d+"
_SYNTAX = "Write sums and differences of arms, times or divided by numbers, like (B + C) / 2 - A."


def read_weights(contrast: str | Mapping[Hashable, float], arms: Sequence[Hashable]) -> np.ndarray:
    """From an expression, or from weights by arm. They must sum to zero."""
    names = list(map(arm_name, arms))
    weights = _parse(contrast, names) if isinstance(contrast, str) else _given(contrast, names)
    size = np.abs(weights).sum()
    if size == 0:
        raise ValueError("All its weights are 0, so it compares nothing.")
    if abs(weights.sum()) > 1e-9 * size:
        raise ValueError(
            f"Its weights ({weight_words(weights, names)}) sum to {weights.sum():.6g}, but they "
            "must sum to zero. To average arms, divide their sum, as in (B + C) / 2 - A."
        )
    return weights


def weight_words(weights: np.ndarray, names: Sequence[Hashable]) -> str:
    """``-1 for A, +0.5 for B, +0.5 for C``."""
    pairs = zip(weights, map(arm_name, names))
    return ", ".join(f"{weight:+.4g} for {name}" for weight, name in pairs if weight)


def _given(contrast: Mapping[Hashable, float], names: list[str]) -> np.ndarray:
    weights = np.zeros(len(names))
    for arm, weight in contrast.items():
        if not (isinstance(weight, Real) and np.isfinite(float(weight))):
            raise ValueError(f"The weight of {arm!r} must be a number, not {weight!r}.")
        weights[_place(arm_name(arm), names)] += weight
    return weights


def _place(name: str, names: list[str]) -> int:
    if name not in names:
        raise _unknown_arm(name, names)
    return names.index(name)


def _unknown_arm(name: str, names: list[str]) -> ValueError:
    meant = [known for known in names if known.lower() == nearest(name, map(str.lower, names))]
    hint = f" Did you mean {meant[0]!r}?" if len(meant) == 1 else ""
    return ValueError(f"There is no arm {name!r}. The arms are {listing(names, 30)}.{hint}")


def _parse(text: str, names: list[str]) -> np.ndarray:
    if len(text) > _LONGEST:
        raise ValueError(f"It has more than {_LONGEST:,} characters. Give the weights as a dict.")
    try:
        weights = _weights(ast.parse(_plain(text, names), mode="eval").body, names)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(_SYNTAX) from None
    if isinstance(weights, float):
        raise ValueError(f"It names no arm. The arms are {listing(names, 30)}.")
    return weights


def _plain(text: str, names: list[str]) -> str:
    """The expression with ``arm0``, ``arm1`` and so on. The longest name that fits is taken."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    token = re.compile(
        rf"""\s*(?:(?P<quote>["'`])(?P<quoted>.*?)(?P=quote)|(?P<arm>{known})(?![\w.])"""
        rf"""|(?P<number>{_NUMBER})(?=\s*(?:[-−+*/()]|$))|(?P<sign>[-−+*/()])"""
        r"""|(?P<other>[^-−+*/()]+))"""
    )
    words: list[str] = []
    for match in token.finditer(text.strip()):
        word = match[match.lastgroup or 0].strip()
        # A number that is also an arm's name is a multiplier only after / or before *.
        multiplies = words[-1:] == ["/"] or text.strip()[match.end() :].lstrip().startswith("*")
        is_number = match["quote"] is None and label_number(word) is not None
        if match["sign"]:
            words.append(word.replace("−", "-"))
        elif is_number and (multiplies or arm_name(word) not in names):
            words.append(repr(float(word)))
        else:
            words.append(f"arm{_place(arm_name(word), names)}")
    return " ".join(words)


def _weights(node: ast.expr, names: list[str]) -> np.ndarray | float:
    """The weights of a part that has arms, or the value of one that has only numbers."""
    match node:
        case ast.Name(id=name):
            return np.eye(len(names))[int(name.removeprefix("arm"))]
        case ast.Constant(value=float(value)):
            return value
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _weights(operand, names) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp(left=first, op=operator, right=second):
            left, right = _weights(first, names), _weights(second, names)
            left_is_number, right_is_number = isinstance(left, float), isinstance(right, float)
            if isinstance(operator, ast.Add | ast.Sub):
                if left_is_number != right_is_number:
                    raise _unknown_arm(f"{left if left_is_number else right:g}", names)
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and (left_is_number or right_is_number):
                return left * right
            if isinstance(operator, ast.Div) and right_is_number and right != 0:
                return left / right
    raise ValueError(_SYNTAX)
