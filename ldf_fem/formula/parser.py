"""Reads the text of a formula into a tree, by recursive descent."""

import math
import re
from collections.abc import Collection
from itertools import pairwise
from typing import NoReturn

from ldf_fem.errors import InputError
from ldf_fem.formula.tree import COMPARISONS, FUNCTIONS, Call, Node, call

MAX_LENGTH = 20_000
MAX_DEPTH = 50  # UFL differentiates by recursion, and must manage that twice

_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z_0-9]*)|\*\*|[<>=!]=|\S|\Z"
)
_ARGUMENT_COUNTS = {"atan2": 2, "where": 3}
_SPELLINGS = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("×·⋅∗", "*"),
    **dict.fromkeys("[{", "("),
    **dict.fromkeys("]}", ")"),
    **dict.fromkeys(["and", "&"], "a product of conditions, as in (x > 0)*(y > 0)"),
    **dict.fromkeys(["or", "|"], "max of conditions, as in max(x > 0, y > 0)"),
    **dict.fromkeys(["if", "?"], "where(condition, a, b)"),
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "÷": "/",
    "²": "^2",
    "³": "^3",
    "≤": "<=",
    "≥": ">=",
    "=": "== to compare, or the right-hand side alone",
    ",": "a point for decimals",
    "√": "sqrt",
    "π": "pi",
    "ρ": "rho",
    "e": "exp(1)",
    "ln": "log",
    "log10": "log(x)/log(10)",
    "pow": "^",
    "np": "the function's name alone",
    "math": "the function's name alone",
}


def read_tree(text: str, variables: Collection[str]) -> Node:
    """Parse `text`, in which the names in `variables` may appear."""
    if not text:
        raise InputError("the formula is empty")
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    parser = _Parser(text, variables)
    tree = parser.comparison()
    parser.expect("")
    return tree


class _Parser:
    """One method for each level of precedence, from the loosest to the tightest."""

    def __init__(self, text: str, variables: Collection[str]) -> None:
        self.text = text
        self.variables = variables
        self.tokens = _TOKEN.finditer(text)
        self.token = next(self.tokens)
        self.nesting = 0

    def comparison(self) -> Node:
        sides, signs = [self.sum()], []
        while sign := self.accept(*COMPARISONS):
            signs.append(sign)
            sides.append(self.sum())
        links = [self.call(sign, *pair) for sign, pair in zip(signs, pairwise(sides), strict=True)]
        return self.combine("*", links) if links else sides[0]

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else self.call("negative", term))
        return self.combine("+", terms)

    def product(self) -> Node:
        result = self.factor()
        while sign := self.accept("*", "/"):
            result = self.call(sign, result, self.factor())
        return result

    def factor(self) -> Node:
        if self.nesting > MAX_DEPTH:
            self.fail(f"nested more than {MAX_DEPTH} levels deep")
        self.nesting += 1
        if sign := self.accept("+", "-"):
            result = self.factor() if sign == "+" else self.call("negative", self.factor())
        else:
            result = self.atom()
            if self.accept("^", "**"):
                result = self.call("^", result, self.factor())
        self.nesting -= 1
        return result

    def atom(self) -> Node:
        word = self.token[0]
        if self.accept("("):
            inner = self.comparison()
            self.expect(")")
            return inner
        if self.token["number"]:
            if math.isinf(float(word)):
                self.fail("the number is too large")
            self.accept(word)
            return float(word)
        if self.accept(*self.variables):
            return word
        if self.accept("pi"):
            return math.pi
        if self.accept(*FUNCTIONS):
            return self.function(word)
        if self.token["name"]:
            self.fail(
                f"unknown name {word[:40]!r}{self.spelling()}",
                f". Valid names: {', '.join([*sorted(self.variables), 'pi'])}; "
                f"functions: {', '.join(FUNCTIONS)}",
            )
        self.unexpected("a number, a name or '('")

    def function(self, name: str) -> Node:
        if not self.accept("("):
            self.fail(f"{name} is a function: write {name}(...)")
        arguments = [self.comparison()]
        while self.accept(","):
            arguments.append(self.comparison())
        self.expect(")")
        if name in ("min", "max"):
            if len(arguments) < 2:
                self.fail(f"{name} takes at least 2 arguments")
            return self.combine(name, arguments)
        count = _ARGUMENT_COUNTS.get(name, 1)
        if len(arguments) != count:
            self.fail(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
        return self.call(name, *arguments)

    def call(self, name: str, *arguments: Node) -> Node:
        node = call(name, *arguments)
        if isinstance(node, Call) and node.depth > MAX_DEPTH:
            self.fail(f"operations are nested more than {MAX_DEPTH} levels deep")
        # A chained comparison uses its middle twice, so nested chains outgrow their text.
        if isinstance(node, Call) and node.size > 2 * MAX_LENGTH:
            self.fail(f"more than {2 * MAX_LENGTH} operations")
        return node

    def combine(self, name: str, operands: list[Node]) -> Node:
        """Apply an associative operation by halves, so that a long series stays shallow."""
        if len(operands) == 1:
            return operands[0]
        middle = (len(operands) + 1) // 2
        halves = operands[:middle], operands[middle:]
        return self.call(name, *(self.combine(name, half) for half in halves))

    def accept(self, *words: str) -> str | None:
        """Consume and return the next token, if it is one of `words`."""
        word = self.token[0]
        if word not in words:
            return None
        self.token = next(self.tokens, self.token)
        return word

    def expect(self, word: str) -> None:
        if self.accept(word) is not None:
            return
        found = self.token[0]
        if (self.token.lastgroup or found == "(") and found not in _SPELLINGS:
            self.fail(f"an operator is missing before {found[:40]!r} (write products with *)")
        self.unexpected(repr(word) if word else "an operator")

    def unexpected(self, wanted: str) -> NoReturn:
        found = repr(self.token[0]) if self.token[0] else "the end"
        self.fail(f"expected {wanted} but found {found}{self.spelling()}")

    def spelling(self) -> str:
        spelling = _SPELLINGS.get(self.token[0])
        return f" (write {spelling})" if spelling else ""

    def fail(self, cause: str, advice: str = "") -> NoReturn:
        position = self.token.start()
        start, stop = max(position - 50, 0), position + 30
        excerpt = "…" * (start > 0) + self.text[start:stop] + "…" * (stop < len(self.text))
        raise InputError(f"{cause}, at character {position + 1} of the formula {excerpt!r}{advice}")
