"""Settings as people type them, checked against type hints. Nothing here loads torch."""

import difflib
import inspect
import re
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum
from os import PathLike
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import jsonargparse

_WHOLE = re.compile(r"[-+]?\d+(_\d{3})*")
_REAL = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\.?inf|infinity|\.?nan)", re.IGNORECASE)
_CONSTANTS = {"": None, "~": None, "null": None, "none": None, "true": True, "false": False}
SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NOUNS = {
    int: "whole number",
    float: "number",
    str: "text",
    bool: "true or false",
    NoneType: "null",
}


def scalar(text: str) -> Any:
    """The number, truth value or ``None`` that ``text`` spells, or else the text itself."""
    word = text.strip().replace("\N{MINUS SIGN}", "-").lower()
    if _WHOLE.fullmatch(word):
        return int(word)
    if _REAL.fullmatch(word):
        return float(word.replace(".inf", "inf").replace(".nan", "nan"))
    return _CONSTANTS.get(word, text)


def scalars(text: str) -> list[Any]:
    """The values in ``245 70``, ``245, 70`` or ``(245, 70)``."""
    return [scalar(item) for item in re.split(r"\s*,\s*|\s+", text.strip(" ()[],"))]


def known(kind: str, name: Any, names: Iterable[str], prefix: str = "") -> str:
    """The entry of ``names`` that ``name`` spells, in any case and with ``-`` for ``_``.

    Raises:
        ValueError: There is none. The message gives the nearest.
    """
    names = list(names)
    if name in names:
        return name
    folded = {fold(entry): entry for entry in names}
    word = fold(name)
    if word in folded:
        return folded[word]
    tail = word.rpartition(".")[2]
    near = (
        [entry for entry in folded if entry.rpartition(".")[2] == tail]
        or difflib.get_close_matches(word, folded, n=1, cutoff=0.8)
        or [entry for entry in folded if len(tail) > 2 and tail in entry.rpartition(".")[2]]
        or difflib.get_close_matches(word, folded, n=1)
    )
    if near:
        advice = "did you mean " + " or ".join(prefix + folded[entry] for entry in near[:3]) + "?"
    else:
        heads = dict.fromkeys(prefix + entry.partition(".")[0] for entry in names)
        advice = f"expected one of {', '.join(heads)}" if names else "there are none"
    raise ValueError(f"unknown {kind} {prefix}{name}; {advice}")


def updated(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """``old`` with ``new`` laid over it, however each spells a key."""
    replaced = {fold(key) for key in new if key not in old}
    return {**{key: value for key, value in old.items() if fold(key) not in replaced}, **new}


def checked(name: str, value: Any, hint: Any) -> Any:
    """``value`` as the type ``hint``, or a ``ValueError`` that names the setting."""
    value = tidied(value, hint)
    if Any in alternatives(hint):
        return value
    if value is None and NoneType in alternatives(hint):
        return None
    # jsonargparse would read what is still text as YAML 1.1, where 1:30 is ninety.
    if value is None or (_has_text(value) and _is_numeric(hint)):
        raise mismatch(name, value, hint)
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=hint)
    try:
        return parser.parse_object({"value": value}).value
    except (jsonargparse.ArgumentError, OverflowError):
        raise mismatch(name, value, hint) from None


def mismatch(name: str, value: Any, hint: Any) -> ValueError:
    """The error for a value of the wrong type."""
    shown = "no value" if value is None else repr(value)
    shown = shown if len(shown) <= 80 else shown[:77] + "..."
    if takes_only_text(hint) and isinstance(value, int | float):
        shown += "; put it in quotes"
    elif takes_list(hint) and isinstance(value, str) and "," in value:
        shown += "; write a list as [245, 70], and a number as 1500.5"
    elif value is True:
        shown = "true, or a flag with no value"
    return ValueError(f"{name}: expected {in_words(hint)}, got {shown}")


def tidied(value: Any, hint: Any) -> Any:
    """``value`` in the spelling that ``hint`` wants, where its meaning is beyond doubt."""
    kinds = alternatives(hint)
    if Any in kinds:
        return value
    if isinstance(value, str):
        for choice in _choices(kinds):
            if fold(choice) == fold(value):
                return choice
        if bool in kinds and fold(value) in SWITCHES:
            return SWITCHES[fold(value)]
        if any(_is_text(kind) for kind in kinds):
            return value
        items = scalars(value)
        # 1,500 may be a list, a decimal comma or a thousands separator.
        if len(items) > 1 and takes_list(hint) and not re.search(r"^[^(\[]*\d(,\d| 0\d)", value):
            value = items
        elif len(items) == 1 and items[0] is not None:
            value = items[0]
    if isinstance(value, Mapping):
        inner = [get_args(kind) for kind in kinds if get_origin(kind) in (dict, Mapping)]
        if inner and inner[0]:
            return {key: tidied(item, inner[0][1]) for key, item in value.items()}
        return value
    lists = [kind for kind in kinds if _is_list(kind)]
    if isinstance(value, list | tuple):
        items = [item for kind in lists for item in get_args(kind) if item is not ...]
        return [tidied(item, Union[*items] if items else Any) for item in value]
    if value is None or isinstance(value, bool):
        return value
    if lists and all(kind in lists or kind is NoneType for kind in kinds):
        return tidied([value], hint)
    if isinstance(value, float) and value.is_integer() and int in kinds and float not in kinds:
        return int(value)
    return value


def alternatives(hint: Any) -> tuple[Any, ...]:
    """The members of a union, or the hint alone."""
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def takes_list(hint: Any) -> bool:
    """Whether a list is among the values of ``hint``."""
    return any(_is_list(kind) for kind in alternatives(hint))


def takes_keys(hint: Any) -> bool:
    """Whether a value of ``hint`` can have settings of its own."""
    return not all(
        kind in _NOUNS or _is_list(kind) or _is_text(kind) or get_origin(kind) is Literal
        for kind in alternatives(hint)
    )


def takes_only_text(hint: Any) -> bool:
    """Whether a value of ``hint`` is text even when it looks like a number."""
    return all(_is_text(kind) or kind is NoneType for kind in alternatives(hint))


def in_words(hint: Any) -> str:
    """A type hint as an error message says it."""
    phrases = []
    for kind in alternatives(hint):
        inner = get_args(kind)
        if choices := _choices([kind]):
            phrases += choices
        elif _is_list(kind):
            count = f"{len(inner)} " if get_origin(kind) is tuple and ... not in inner else ""
            noun = _NOUNS[inner[0]] if inner and inner[0] in (int, float) else "value"
            phrases.append(f"a list of {count}{noun}s")
        elif (get_origin(kind) or kind) in (dict, Mapping):
            phrases.append("keys with values")
        elif kind is not NoneType:
            noun = _NOUNS.get(kind, getattr(kind, "__name__", str(kind)))
            phrases.append(f"a {noun}" if kind in (int, float) else noun)
    return " or ".join(dict.fromkeys(phrases))


def _choices(kinds: Iterable[Any]) -> list[str]:
    words: list[str] = []
    for kind in kinds:
        if get_origin(kind) is Literal:
            words += [choice for choice in get_args(kind) if isinstance(choice, str)]
        elif inspect.isclass(kind) and issubclass(kind, Enum):
            words += kind.__members__
    return words


def _has_text(value: Any) -> bool:
    return any(map(_has_text, value)) if isinstance(value, list) else isinstance(value, str)


def _is_numeric(hint: Any) -> bool:
    inner = get_args(hint)
    return all(map(_is_numeric, inner)) if inner else hint in (int, float, bool, NoneType, ...)


def _is_list(kind: Any) -> bool:
    return (get_origin(kind) or kind) in (list, tuple, set, Sequence)


def _is_text(kind: Any) -> bool:
    return inspect.isclass(kind) and issubclass(kind, str | PathLike)


def fold(word: Any) -> str:
    """The form in which names are compared."""
    return str(word).strip().lower().replace("-", "_")
