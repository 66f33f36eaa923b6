"""Alert rules. A condition is parsed into a tree and checked against the updates' own fields, never run as code."""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Annotated, Any, Literal, Self

import msgspec
from msgspec import inspect
from pydantic import Field, model_validator

from ultradian.errors import InputError, quoted, suggest
from ultradian.online.fractal.settings import BANDS, POWER_BANDS
from ultradian.online.registry import update_classes
from ultradian.stream.settings import Frozen, Wait
from ultradian.stream.stage_names import STAGES
from ultradian.updates import Fractal, Stage, Update

Severity = Literal["info", "warning", "critical"]
# The names that rules may not take. Adding one, such as worker-lost, would refuse configurations that are in use.
BUILT_IN = ("no-data", "bad-lead", "off-wrist", "broker-lost", "disk-low", "store-failing", "overload")

type FieldPath = tuple[str, ...]  # such as ("fractal", "dfa", "alpha")
type Allowed = type | tuple[Any, ...]  # a field's type, or the words that it can hold
type Test = Callable[[Mapping[str, Update], float], bool]  # takes the latest update of each kind, and the slack

_COMPARISONS = {ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Lt: operator.lt, ast.LtE: operator.le}
_WORDS = {"true": True, "false": False, "null": None}
_LARGEST_NUMBER = 1e300


class Condition:
    """Such as `propensity.p > 0.05 and stage.stage != "W"`. A null is neither above nor below anything.

    `test` eases each limit by its slack, in the direction that keeps the whole condition true. That is hysteresis.
    """

    def __init__(self, text: str) -> None:
        self.fields: list[FieldPath] = []
        try:
            self.test = self._compile(ast.parse(text.strip(), mode="eval").body, is_negated=False)
        except InputError:
            raise
        except SyntaxError, ValueError, RecursionError, MemoryError:
            raise InputError(f"cannot read {quoted(text)}. Write a comparison, such as propensity.p > 0.05") from None
        self.kinds = frozenset(path[0] for path in self.fields)

    def _compile(self, node: ast.expr, is_negated: bool) -> Test:
        if isinstance(node, ast.BoolOp):
            parts = [self._compile(part, is_negated) for part in node.values]
            return partial(_joined, parts, isinstance(node.op, ast.Or))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            inner = self._compile(node.operand, not is_negated)
            return lambda latest, slack: not inner(latest, slack)
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            return self._compile_comparison(node, is_negated)
        raise ValueError

    def _compile_comparison(self, node: ast.Compare, is_negated: bool) -> Test:
        path = tuple(ast.unparse(node.left).split("."))
        (sign,) = node.ops
        allowed = _allowed(path)
        limit = _literal(node.comparators[0], path, allowed)
        self.fields.append(path)
        if isinstance(sign, ast.Eq | ast.NotEq):
            wants_equal = isinstance(sign, ast.Eq)
            return lambda latest, _: path[0] in latest and (value_at(latest, path) == limit) == wants_equal
        if type(sign) not in _COMPARISONS:
            raise ValueError
        if allowed is not float or limit is None:
            raise InputError(f"{'.'.join(path)} can be compared only with == or != here")
        compare = _COMPARISONS[type(sign)]
        is_lower_limit = isinstance(sign, ast.Gt | ast.GtE) != is_negated
        direction = -1 if is_lower_limit else 1

        def test(latest: Mapping[str, Update], slack: float) -> bool:
            value = value_at(latest, path)
            return value is not None and compare(value, limit + direction * slack)

        return test


def _joined(parts: Sequence[Test], deciding: bool, latest: Mapping[str, Update], slack: float) -> bool:
    """One part that is true decides an `or`, and one that is false an `and`."""
    for part in parts:
        if part(latest, slack) == deciding:
            return deciding
    return not deciding


def value_at(latest: Mapping[str, Update], path: FieldPath) -> Any:
    kind, field, *key = path
    value = getattr(latest.get(kind), field, None)
    return value.get(key[0]) if key and value is not None else value


def _allowed(path: FieldPath) -> Allowed:
    kind, *names = path
    kinds = [known for known in update_classes() if known != "alert"]
    if kind not in kinds:
        raise InputError(f"{quoted(kind)} is not a kind of update. {suggest(kind, kinds)}")
    update = update_classes()[kind]
    fields: dict[str, Allowed] = {}
    for field in msgspec.structs.fields(update):
        described = _without_none(inspect.type_info(field.type))
        if isinstance(described, inspect.DictType):
            keys: Sequence[str] = names[1:2] or ["KEY"]  # a laboratory's own keys are not known
            if update is Fractal:
                keys = POWER_BANDS if field.name == "power" else BANDS
            fields |= {f"{field.name}.{key}": float for key in keys}
        elif update is Stage and field.name == "stage":
            fields[field.name] = STAGES
        elif isinstance(described, inspect.LiteralType):
            fields[field.name] = described.values
        elif isinstance(described, inspect.BoolType):
            fields[field.name] = bool
        elif isinstance(described, inspect.StrType):
            fields[field.name] = str
        elif isinstance(described, inspect.FloatType | inspect.IntType):
            fields[field.name] = float
    name = ".".join(names)
    if name not in fields:
        raise InputError(f"{kind} has no field {quoted(name)}. {suggest(name, fields)}")
    return fields[name]


def _without_none(described: inspect.Type) -> inspect.Type:
    if isinstance(described, inspect.UnionType):
        return next(option for option in described.types if not isinstance(option, inspect.NoneType))
    return described


def _literal(node: ast.expr, path: FieldPath, allowed: Allowed) -> Any:
    """The value that a field is compared with. A word needs no quotes."""
    value: Any = NotImplemented
    if isinstance(node, ast.Name):
        value = _WORDS.get(node.id, node.id)
    elif isinstance(node, ast.Constant | ast.UnaryOp):
        value = ast.literal_eval(node)
    if isinstance(allowed, tuple):
        fits = value in allowed
        hint = suggest(str(value), allowed)
    else:
        is_whole_number = type(value) is int and abs(value) < _LARGEST_NUMBER
        fits = type(value) is allowed or (allowed is float and is_whole_number)
        hint = f"It holds a {'number' if allowed is float else allowed.__name__}"
    if value is not None and not fits:
        raise InputError(f"{'.'.join(path)} can never be {quoted(ast.unparse(node))}. {hint}")
    return value


condition = lru_cache(maxsize=1024)(Condition)
When = Annotated[str, Field(max_length=1000, description="The condition, such as `propensity.p > 0.05`.")]


class Rule(Frozen):
    """An alert of your own. It fires once `when` has held `for` a time."""

    name: Annotated[str, Field(pattern=r"^[^\n]{1,128}$", description="The alert's name.")]
    when: When
    for_s: Wait = Field(0.0, alias="for", description="How long it must hold, in the data's own time.")
    hysteresis: float = Field(0.0, ge=0, description="Once the alert fires, each limit is eased by this much.")
    cooldown: Wait = Field(0.0, description="How long the rule rests after its alert has resolved.")
    severity: Severity = Field("warning", description="How grave the alert is.")
    subjects: tuple[str, ...] = Field((), description="The subjects that it applies to. By default, all.")
    message: str | None = Field(None, description="The alert's words. By default, the condition.")

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if self.name in BUILT_IN:
            raise ValueError(f"{self.name!r} is the name of a built-in alert. Choose another")
        condition(self.when)
        return self
