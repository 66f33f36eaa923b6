"""Alert rules. A condition is parsed into a tree and checked against the updates' own fields, never run as code."""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import msgspec
from pydantic import Field, model_validator

from ultradian.errors import InputError, quoted, suggest
from ultradian.online.fractal.filters import BANDS
from ultradian.stream.settings import Frozen, Wait
from ultradian.stream.stage_names import STAGES
from ultradian.updates import CLASSES, Update

Severity = Literal["info", "warning", "critical"]
# The names that rules may not take. Adding one, such as worker-lost, would refuse configurations that are in use.
BUILT_IN = ("no-data", "bad-lead", "off-wrist", "broker-lost", "disk-low", "store-failing", "overload")

_ORDER = {ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Lt: operator.lt, ast.LtE: operator.le}
_WORDS = {"true": True, "false": False, "null": None}
Test = Callable[[Mapping[str, Update], float], bool]  # the latest update of each kind, and the slack given to limits


class Condition:
    """Such as `propensity.p > 0.05 and stage.stage != "W"`. A null is neither above nor below anything."""

    def __init__(self, text: str) -> None:
        self.fields: list[tuple[str, ...]] = []
        try:
            self.test = self._compile(ast.parse(text.strip(), mode="eval").body, 1)
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"cannot read {quoted(text)}. Write a comparison, such as propensity.p > 0.05") from None
        self.kinds = frozenset(path[0] for path in self.fields)

    def _compile(self, node: ast.expr, sign: int) -> Test:
        if isinstance(node, ast.BoolOp):
            parts = [self._compile(part, sign) for part in node.values]
            combine = all if isinstance(node.op, ast.And) else any
            return lambda latest, slack: combine(part(latest, slack) for part in parts)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            inner = self._compile(node.operand, -sign)
            return lambda latest, slack: not inner(latest, slack)
        if not isinstance(node, ast.Compare) or len(node.ops) != 1:
            raise ValueError
        path = tuple(ast.unparse(node.left).split("."))
        sign_of = _ORDER.get(type(node.ops[0]))
        op = node.ops[0]
        allowed = _allowed(path)
        self.fields.append(path)
        limit = _literal(node.comparators[0], path, allowed)
        if sign_of:
            if allowed is not float or limit is None:
                raise InputError(f"{'.'.join(path)} can be compared only with == or != here")
            ease = sign * (-1 if isinstance(op, ast.Gt | ast.GtE) else 1)
            return lambda latest, slack: (x := value_at(latest, path)) is not None and sign_of(x, limit + ease * slack)
        if not isinstance(op, ast.Eq | ast.NotEq):
            raise ValueError
        return lambda latest, _: path[0] in latest and (value_at(latest, path) == limit) == isinstance(op, ast.Eq)


def value_at(latest: Mapping[str, Update], path: tuple[str, ...]) -> Any:
    value = getattr(latest.get(path[0]), path[1], None)
    return value[path[2]] if len(path) > 2 and value else value


def _allowed(path: tuple[str, ...]) -> Any:
    """The type of the field at `path`, or the words that it can hold."""
    kinds = [kind for kind in CLASSES if kind != "alert"]
    if path[0] not in kinds:
        raise InputError(f"{quoted(path[0])} is not a kind of update. {suggest(path[0], kinds)}")
    described: Any = msgspec.inspect.type_info(CLASSES[path[0]])
    fields: dict[str, Any] = {}
    for field in described.fields:
        kind = next(
            t for t in getattr(field.type, "types", [field.type]) if not isinstance(t, msgspec.inspect.NoneType)
        )
        name = type(kind).__name__
        if name == "DictType":
            fields |= {f"{field.name}.{band}": float for band in BANDS}
        elif name != "TupleType":
            words = STAGES if field.name == "stage" else getattr(kind, "values", None)
            fields[field.name] = words or {"BoolType": bool, "StrType": str}.get(name, float)
    if (name := ".".join(path[1:])) not in fields:
        raise InputError(f"{path[0]} has no field {quoted(name)}. {suggest(name, fields)}")
    return fields[name]


def _literal(node: ast.expr, path: tuple[str, ...], allowed: Any) -> Any:
    value = (
        _WORDS.get(node.id, node.id)
        if isinstance(node, ast.Name)
        else ast.literal_eval(node)
        if isinstance(node, ast.Constant | ast.UnaryOp)
        else ...
    )
    if value is None or (
        value in allowed
        if isinstance(allowed, tuple)
        else type(value) is allowed or (allowed is float and type(value) is int and abs(value) < 1e300)
    ):
        return value
    hint = (
        suggest(str(value), allowed)
        if isinstance(allowed, tuple)
        else f"It holds a {'number' if allowed is float else allowed.__name__}"
    )
    raise InputError(f"{'.'.join(path)} can never be {quoted(ast.unparse(node))}. {hint}")


condition = lru_cache(maxsize=1024)(Condition)


class Rule(Frozen):
    """Fires once `when` has held `for` a time, and resolves when it fails by more than `hysteresis`."""

    name: Annotated[str, Field(pattern=r"^[^\n]{1,128}$")]
    when: Annotated[str, Field(max_length=1000)]
    for_s: Wait = Field(0.0, alias="for")
    hysteresis: Annotated[float, Field(ge=0)] = 0.0
    cooldown: Wait = 0.0
    severity: Severity = "warning"
    subjects: tuple[str, ...] = ()
    message: str | None = None

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if self.name in BUILT_IN:
            raise ValueError(f"{self.name!r} is the name of a built-in alert. Choose another")
        condition(self.when)
        return self
