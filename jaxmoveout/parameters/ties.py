"""Numbers of a model that follow from others."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.parameters.naming import key, owner, role_of, standard_name

Rule = str | Callable[[Mapping[str, Number]], Number]

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
LONGEST_RULE = 300  # characters in a formula


class Tied(Mapping[str, Number]):
    """Every number by name, with ties worked out on demand and so in the right order."""

    def __init__(
        self, numbers: Mapping[str, Number], rules: Mapping[str, Rule], model: PyTree
    ) -> None:
        self._numbers, self._rules, self._model = dict(numbers), dict(rules), model
        self._pending: list[str] = []
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Number:
        name = standard_name(self._model, name)
        if name not in self._numbers:
            raise InputError(
                f"a tie names {name!r}, which is no parameter; {suggestion(name, self)}"
            )
        if name in self._pending:
            raise InputError(f"ties run in a circle: {' -> '.join([*self._pending, name])}")
        if name in self._rules:
            self._pending.append(name)
            rule = self._rules.pop(name)
            self._numbers[name] = rule(self) if callable(rule) else self._evaluate(rule)
            self._pending.pop()
        self.read.add(name)
        return self._numbers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def _evaluate(self, rule: str) -> Number:
        """The value of a rule in text: a parameter's name, or a formula of names and numbers."""
        if standard_name(self._model, rule) in self._numbers:
            return self[rule]
        try:
            if len(rule) > LONGEST_RULE:
                raise SyntaxError
            return self._value(ast.parse(rule.strip(), mode="eval").body)
        except (SyntaxError, ArithmeticError):
            raise InputError(
                f"cannot work out the tie {rule[:LONGEST_RULE]!r}; write a short formula of "
                "parameters' names, numbers and + - * / **"
            ) from None

    def _value(self, node: ast.expr) -> Number:
        """The value of a node of a parsed formula, which may hold only names and arithmetic."""
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name | ast.Attribute | ast.Subscript):
            return self[ast.unparse(node)]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            value = _OPERATORS[type(node.op)](self._value(node.left), self._value(node.right))
            if isinstance(value, complex):
                raise ArithmeticError
            return value
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](self._value(node.operand))
        raise SyntaxError


def expand_ties(model: PyTree, ties: Mapping[str, Rule], names: Sequence[str]) -> dict[str, Rule]:
    """One rule for each tied number, from the user's ``ties``. ``names`` holds all numbers' names.

    A tie of a whole ``material`` or interface ``shape`` becomes a rule for each of its numbers. An
    unknown target raises `InputError`.
    """
    rules: dict[str, Rule] = {}
    for target, rule in ties.items():
        target = standard_name(model, target)
        if key(target) in ("material", "shape") and isinstance(rule, str):
            rules |= _group(target, standard_name(model, rule), names)
        elif target in names:
            rules[target] = rule
        else:
            raise InputError(
                f"cannot tie {target!r}, which is no parameter; {suggestion(target, names)}"
            )
    return rules


def without_idle_gradients(rules: dict[str, Rule], used: set[str]) -> dict[str, Rule]:
    """The rules, without those that copy a velocity gradient which is neither written, free nor
    tied.

    A shared material shares its gradient, but homogeneous rock must not gain one of zero. ``used``
    holds the names that are written or free.
    """
    copies = {
        target: rule
        for target, rule in rules.items()
        if role_of(target).of_gradient and rule == f"{owner(str(rule))}.{key(target)}"
    }
    used = used | (rules.keys() - copies.keys())
    while reached := {target for target, source in copies.items() if source in used} - used:
        used = used | reached
    return {target: rule for target, rule in rules.items() if target in used}


def _group(target: str, source: str, names: Sequence[str]) -> dict[str, Rule]:
    """The rules for each number that tie ``target`` to ``source`` as a whole.

    A ``material`` is all of a medium but its orientation. A ``shape`` is all of an interface but
    its depth, so that the two stay parallel. The two arguments are names such as
    ``layer2.material``, and ``names`` holds those of all the model's numbers.
    """
    group = key(target)
    target, source = (name.removesuffix(f".{group}") for name in (target, source))
    tied, other = (
        [n.removeprefix(f"{of}.") for n in names if n.rpartition(".")[0] == of]
        for of in (target, source)
    )
    if group == "material":
        tied, other = ([n for n in part if not role_of(n).orients] for part in (tied, other))
    if not tied or tied != other:
        raise InputError(f"{target} and {source} cannot share a {group}: they differ in kind")
    if group == "shape":
        # The depth, constant term or first control point stays the target's own.
        level, *tied = tied
        if key(level) == "spline":
            return {
                f"{target}.{n}": f"{source}.{n} + {target}.{level} - {source}.{level}" for n in tied
            }
    return {f"{target}.{name}": f"{source}.{name}" for name in tied}
