"""OpenMM expressions: a check with better messages than OpenMM's own, and cutting up long ones."""

import re

_FUNCTIONS = set(
    "sqrt exp log sin cos sec csc tan cot asin acos atan atan2 sinh cosh tanh erf erfc "  # noqa: SIM905
    "min max abs floor ceil step delta select square cube recip".split()
)
_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MAX_LENGTH = 20_000
_MAX_DEPTH = 100
# OpenMM takes a time to compile an expression that grows with the square of its length: a few
# seconds at 6,000 characters. These lengths are with the definitions written out.
_WHOLE, _PIECE, _MAX_UNCUT, _MAX_WRITTEN_OUT = 1_500, 400, 6_000, 60_000
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()")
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
    summands(expression)
    return expression


def summands(expression: str) -> list[str]:
    """Expressions that add up to this one, and are each quick to compile. Else ValueError."""
    if len(text := _written_out(expression)) <= _WHOLE:
        return [expression]
    terms = _terms(re.sub(r"\s*([-+*/^(),])\s*", r"\1", text.strip()))
    if sum(len(term) for term in terms if len(term) > _PIECE) > _MAX_UNCUT:
        raise ValueError(
            f"the long terms of the expression pass the limit of {_MAX_UNCUT} characters, with "
            "definitions written out. Only a sum of short terms can be longer"
        )
    pieces = ["0"]
    for term in terms:
        if len(pieces[-1]) + len(term) > _PIECE:
            pieces.append("0")
        pieces[-1] += term
    return pieces


def _written_out(expression: str) -> str:
    known: dict[str, str] = {}
    body = ""
    for part in reversed([part for part in expression.split(";") if part.strip()]):
        name, _, body = part.rpartition("=")
        if len(body) + sum(len(known.get(n, "")) for n in _NAME.findall(body)) > _MAX_WRITTEN_OUT:
            raise ValueError(
                f"with its definitions written out, the expression passes the limit of "
                f"{_MAX_WRITTEN_OUT} characters"
            )
        body = _NAME.sub(lambda found: known.get(found[0], found[0]), body)
        known[name.strip()] = f"({body})"
    return body


def _terms(text: str, nesting: int = 0) -> list[str]:
    """The signed terms of a sum, with a long one multiplied out where it has a sum as a factor."""
    text = text if text.startswith(("+", "-")) else "+" + text
    depth, outside = 0, []
    for mark in _NUMBER.sub(lambda number: "0" * len(number[0]), text):
        depth -= mark == ")"
        outside.append("0" if depth else mark)
        depth += mark == "("
    outline = "".join(outside)
    cuts = [0, *(sign.start() for sign in re.finditer(r"(?<=[\w)])[-+]", outline)), len(text)]
    terms = []
    for start, stop in zip(cuts, cuts[1:], strict=False):
        term = text[start:stop]
        factors = re.finditer(r"(?:^[-+]|\*)\((0+)\)(?!\^)", outline[start:stop])
        left, right = max((f.span(1) for f in factors), key=lambda s: s[1] - s[0], default=(0, 0))
        if len(term) <= _PIECE or len(term) - (right - left) > _PIECE / 2 or nesting > _MAX_DEPTH:
            terms.append(term)
        else:
            inner = _terms(term[left:right], nesting + 1)
            terms += [f"{term[:left]}0{each}{term[right:]}" for each in inner]
    return terms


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
