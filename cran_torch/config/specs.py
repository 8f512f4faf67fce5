"""Schemes as plain data, which can be hashed, sent to a worker and kept in a checkpoint.

A spec is ``{"class_path": ..., "init_args": {...}}``, nested where an argument is a module. As
input, a bare class name will do, and so will arguments beside ``class_path``.
"""

import inspect
import json
import typing
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from torch import nn

from ..iteration.scheme import Scheme
from ..support import names
from .settings import alternatives, checked, fold, known, updated

__all__ = ["Spec", "build_scheme", "complete", "merge"]

Spec = dict[str, Any]

DEFAULT_SCHEME = "DynamicWMMSE"
REQUIRED = inspect.Parameter.empty
UNKNOWN = object()


def build_scheme(spec: Any) -> Scheme:
    """The scheme that ``spec`` describes. It builds no class that is not an ``nn.Module``."""
    return _build(complete(spec))


def complete(spec: Any, where: str = "scheme") -> Spec:
    """A scheme's spec, checked, with every default filled in and in one standard spelling.

    Args:
        spec: A class name, a spec in any accepted form, or ``None`` for Algorithm 1.
        where: What error messages call it.
    """
    name, given = _split(spec, where)
    return _complete(find_class(name or DEFAULT_SCHEME, Scheme, where), given, where)


def merge(base: Any, changes: Any, where: str = "scheme") -> Spec:
    """``base`` with ``changes`` laid over it. Naming another class drops the old arguments."""
    name, given = _split(base, where)
    new_name, new = _split(changes, where)
    if name and new_name and _short(name) != _short(new_name):
        given = {}
    for key, value in new.items():
        old = next((item for name, item in given.items() if fold(name) == fold(key)), None)
        nested = isinstance(value, Mapping) or isinstance(old, Mapping)
        if nested and isinstance(old, Mapping | str) and isinstance(value, Mapping | str):
            value = merge(old, value, f"{where}.{key}")
        new[key] = value
    named = {"class_path": new_name or name} if new_name or name else {}
    return {**named, "init_args": updated(given, new)}


def find_class(name: str, base: type, where: str) -> type:
    """The subclass of ``base`` with this short name or import path."""
    module, _, attribute = name.strip().replace(":", ".").rpartition(".")
    if module in ("", "cran_torch"):
        if attribute not in names.HOMES:
            try:
                attribute = known("class", attribute, short_names(base))
            except ValueError as error:
                raise ValueError(f"{where}: {error} (name your own as module.Class)") from None
        found = names.load(attribute)
    else:
        try:
            found = getattr(import_module(module), attribute)
        except Exception as error:  # A user's module can fail in any way.
            raise ValueError(
                f"{where}: cannot import {name} ({type(error).__name__}: {error}); expected "
                "module.Class, with the module installed or in the current folder"
            ) from error
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise ValueError(f"{where}: expected a subclass of {base.__name__}, got {name}")
    if issubclass(found, Scheme) and not issubclass(base, Scheme):
        raise ValueError(f"{where}: expected a module other than a scheme, got {name}")
    if where.endswith(".clustering") and found.__module__.startswith("torch."):
        raise ValueError(f"{where}: expected a module from a problem to clusters, got {name}")
    if inspect.isabstract(found):
        raise ValueError(f"{where}: expected a class that can be built, but {name} is abstract")
    return found


def short_names(base: type) -> list[str]:
    """The package's public schemes if ``base`` is one, and otherwise its other modules."""
    return list(names.SCHEMES if issubclass(base, Scheme) else names.CLUSTERINGS)


def parameters(kind: type) -> dict[str, tuple[Any, Any]]:
    """Each constructor argument's type hint and default, following ``**kwargs`` to the bases.

    A user's constructor may set what it passes on, so the defaults beyond it are ``UNKNOWN``.
    """
    found: dict[str, tuple[Any, Any]] = {}
    hidden = False
    for owner in kind.__mro__:
        if owner in (nn.Module, object) or "__init__" not in vars(owner):
            continue
        constructor = vars(owner)["__init__"]
        try:
            hints = typing.get_type_hints(constructor)
        except NameError:
            hints = {}
        listed = list(inspect.signature(constructor).parameters.values())[1:]
        for item in listed:
            if item.kind in (item.POSITIONAL_OR_KEYWORD, item.KEYWORD_ONLY):
                default = UNKNOWN if hidden else item.default
                found.setdefault(item.name, (hints.get(item.name, Any), default))
        if not any(item.kind is item.VAR_KEYWORD for item in listed):
            break
        hidden = hidden or not _is_ours(owner)
    return found


def arguments(kind: type, given: Mapping[str, Any], where: str) -> dict[str, Any]:
    """All of a class's arguments as plain values: ``given``, checked, and the defaults."""
    expected = parameters(kind)
    named: dict[str, Any] = {}
    for key, value in given.items():
        name = known(f"{kind.__name__} setting", key, expected, f"{where}.")
        if name in named:
            raise ValueError(f"{where}.{name}: given twice")
        named[name] = value
    # A switch can decide a default module, as PricedWMMSE's static does.
    switches = {
        name: checked(f"{where}.{name}", value, bool)
        for name, value in named.items()
        if expected[name][0] is bool
    }
    values = {}
    for name, (hint, default) in expected.items():
        place, value = f"{where}.{name}", named.get(name, default)
        if value is REQUIRED:
            raise ValueError(f"{place}: {kind.__name__} needs it, and it was not given")
        if value is UNKNOWN:
            continue
        if base := _module_base(name, hint):
            values[name] = _module_argument(kind, switches, name, value, base, place)
        elif name in named:
            values[name] = _plain(place, checked(place, value, _plain_part(hint)))
        elif _is_plain(value):
            values[name] = _plain(place, _default(value, _plain_part(hint)))
    return values


def _complete(kind: type, given: Mapping[str, Any], where: str) -> Spec:
    public = kind.__name__ in names.HOMES and names.load(kind.__name__) is kind
    return {
        "class_path": f"{'cran_torch' if public else kind.__module__}.{kind.__qualname__}",
        "init_args": arguments(kind, given, where),
    }


def _module_argument(
    owner: type, switches: dict[str, bool], key: str, value: Any, base: type, where: str
) -> Spec | None:
    name, given = _split(None if isinstance(value, nn.Module) else value, where)
    if name:
        return _complete(find_class(name, base, where), given, where)
    if not given and not _is_ours(owner) and parameters(owner)[key][1] is not REQUIRED:
        return None
    # With no class named, it is the module that the owner would have made for itself.
    try:
        module = getattr(owner(**switches), key, None)
    except (TypeError, ValueError):
        module = REQUIRED
    if isinstance(module, nn.Module) and _is_ours(type(module)):
        held = {item: getattr(module, item) for item in parameters(type(module))}
        held = {item: x.tolist() if hasattr(x, "tolist") else x for item, x in held.items()}
        return _complete(type(module), updated(held, given), where)
    if given or module is REQUIRED:
        choices = ", ".join(short_names(base))
        raise ValueError(f"{where}: {owner.__name__} needs a class name here, one of {choices}")
    return None


def _build(spec: Spec, nested: bool = False) -> Any:
    kind = find_class(spec["class_path"], nn.Module if nested else Scheme, "class_path")
    values = dict(spec["init_args"])
    for name, (hint, default) in parameters(kind).items():
        if name in values and _module_base(name, hint):
            if values[name] is not None:
                values[name] = _build(values[name], nested=True)
            elif default is not None:
                del values[name]
    return kind(**values)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("cran_torch.")


def _split(spec: Any, where: str) -> tuple[str | None, dict[str, Any]]:
    if spec is None or isinstance(spec, str):
        return spec, {}
    if isinstance(spec, Mapping):
        own = ("class_path", "init_args")
        rest = {fold(key) if fold(key) in own else key: value for key, value in spec.items()}
        if rest.get("class_path", DEFAULT_SCHEME) in (None, ""):
            raise ValueError(f"{where}.class_path: expected a class name, got no value")
        name, given = rest.pop("class_path", None), rest.pop("init_args", None) or {}
        if isinstance(name, str | None) and isinstance(given, Mapping):
            for key in rest:
                if fold(key) in (
                    "class",
                    "classpath",
                    "class_name",
                    "init",
                    "init_arg",
                    "initargs",
                    "args",
                ):
                    raise ValueError(f"unknown key {where}.{key}; use class_path and init_args")
                if key in given:
                    raise ValueError(f"{where}.{key}: given twice, in init_args and beside it")
            return name, {**given, **rest}
    raise ValueError(f"{where}: expected a class name, or class_path with init_args, got {spec!r}")


def _module_base(name: str, hint: Any) -> type | None:
    for kind in alternatives(hint):
        if inspect.isclass(kind) and issubclass(kind, nn.Module):
            return kind
    return nn.Module if name == "clustering" else None


def _plain_part(hint: Any) -> Any:
    """``hint`` if it is made of plain types. Otherwise the class is left to check the value."""
    origin = typing.get_origin(hint)
    if origin is typing.Literal or hint in (int, float, str, bool, type(None), ...):
        return hint
    inner = typing.get_args(hint)
    return hint if inner and all(_plain_part(item) is not Any for item in inner) else Any


def _default(value: Any, hint: Any) -> Any:
    """A default in the spelling that it would have if it were given."""
    try:
        return checked("", value, hint)
    except ValueError:
        return value


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def _plain(where: str, value: Any) -> Any:
    if not _is_plain(value):
        raise ValueError(f"{where}: expected numbers, text or lists, got {type(value).__name__}")
    return json.loads(json.dumps(value))


def _short(name: str) -> str:
    return name.lower().removeprefix("cran_torch.")
