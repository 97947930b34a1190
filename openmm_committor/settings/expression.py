"""A check of the names in an OpenMM expression, which gives better messages than OpenMM's own."""

import re

_FUNCTIONS = set(
    "sqrt exp log sin cos sec csc tan cot asin acos atan atan2 sinh cosh tanh erf erfc "  # noqa: SIM905
    "min max abs floor ceil step delta select square cube recip".split()
)
_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MAX_LENGTH = 20_000
_MAX_DEPTH = 100
_TYPESET = str.maketrans("−–—×·", "---**")


def check_expression(expression: str) -> str:
    """A function of x and y, with definitions after `;`, in OpenMM's spelling. Else ValueError."""
    expression = expression.translate(_TYPESET)
    if len(expression) > _MAX_LENGTH:
        raise ValueError(f"the expression is longer than the limit of {_MAX_LENGTH} characters")
    if "**" in expression:
        raise ValueError("write powers with ^, not **")
    if odd := re.search(r"[^A-Za-z0-9_\s.,;=()^*/+-]", expression):
        raise ValueError(f"the expression cannot hold {odd[0]!r}: write it as in 2*(x^2 - 1)")
    parts = [part for part in expression.split(";") if part.strip()]
    known = {"x", "y"}
    for number in range(len(parts) - 1, -1, -1):
        name, _, body = parts[number].rpartition("=")
        if bool(name) != bool(number):
            raise ValueError("write the energy first, then any definitions as `; name = value`")
        _check_body(body, known)
        known.add(name.strip())
    return expression


def _check_body(body: str, known: set[str]) -> None:
    calls: list[str] = []
    for token in re.finditer(r"([^\W\d]\w*)?\s*(\()|([^\W\d]\w*)|([),])", _NUMBER.sub("0", body)):
        function, opening, variable, mark = token.groups()
        if function and function not in _FUNCTIONS:
            raise ValueError(f"unknown function {function!r} in the expression")
        if variable and variable not in known:
            raise ValueError(f"unknown variable {variable!r} in the expression: use x and y")
        if opening:
            calls.append(function)
        elif mark == "," and not (calls and calls[-1] in ("min", "max", "atan2", "select")):
            raise ValueError("the expression has a decimal comma: write decimals with a point")
        elif mark == ")":
            if not calls:
                raise ValueError("the parentheses of the expression do not match")
            calls.pop()
        if len(calls) > _MAX_DEPTH:
            raise ValueError(f"the expression nests deeper than the limit of {_MAX_DEPTH}")
    if calls:
        raise ValueError("the parentheses of the expression do not match")
