"""From configs and flags to a subcommand's options.

A subcommand declares its settings on a jsonargparse parser, which supplies the defaults, the type
checks and the help. Configs and flags take one road to it, so both allow the same spellings and
get the same errors.
"""

import argparse
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from jsonargparse import ArgumentError, ArgumentParser, Namespace

from ..config import settings
from ..config.files import load, read_config
from .manual import Formatter, class_help, nested_keys

Actions = Mapping[str, argparse.Action]


def new_parser(prog: str, description: str) -> ArgumentParser:
    """A parser that has only ``--config`` and ``--help``."""
    parser = ArgumentParser(
        prog=prog, description=description, exit_on_error=False, formatter_class=Formatter
    )
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="A YAML or JSON file with the flags' names as keys. Flags override it.",
    )
    return parser


def parse(parser: ArgumentParser, words: Sequence[str]) -> Namespace | None:
    """The options: defaults, then each config in turn, then flags. ``None`` if help was printed."""
    if "-h" in words or "--help" in words:
        parser.print_help()
        return None
    actions = {
        action.dest: action
        for action in parser._actions
        if action.dest not in ("help", argparse.SUPPRESS) and not action.dest.endswith(".help")
    }
    # A group of settings has an action too, which only loads a file.
    groups = {name.rpartition(".")[0] for name in actions}
    actions = {name: action for name, action in actions.items() if name not in groups}

    flags: dict[str, Any] = {}
    configs = []
    for name, path, value in _flags(words, actions):
        if path[-1:] == ["help"] and name in ("scheme", "network"):
            print(class_help([name, *path[:-1]], value))
            return None
        if name == "config":
            configs.append(value)
        else:
            flags[name] = _placed(flags.get(name), path, value)

    values: dict[str, Any] = {}
    for layer in [*(_config(path, actions) for path in configs), flags]:
        if layer.get("checkpoint") is not None:
            values.pop("scheme", None)
        for name, value in layer.items():
            values[name] = _overlaid(name, values[name], value) if name in values else value
    options = _typed(parser, actions, values)
    options.pop("config", None)
    return options


def _typed(parser: ArgumentParser, actions: Actions, values: dict[str, Any]) -> Namespace:
    free, typed = {}, {}
    for name, action in actions.items():
        hint = _hint(action)
        if name not in values:
            if not action.option_strings and action.nargs not in ("?", "*"):
                raise ValueError(f"{name} is missing; see `{parser.prog} --help`")
        elif hint is Any:
            free[name] = values[name]
        elif isinstance(values[name], Mapping) and settings.takes_keys(hint):
            typed[name] = settings.tidied(values[name], hint)
        else:
            typed[name] = settings.checked(name, values[name], hint)
    try:
        options = parser.parse_object(typed)
    except ArgumentError as error:
        raise ValueError(str(error)) from None
    # These stay plain data. jsonargparse would import any class that they name.
    for name, value in free.items():
        options[name] = value
    return options


def _hint(action: argparse.Action) -> Any:
    if action.nargs == 0:
        return bool
    if action.choices:
        return Literal[*action.choices]
    hint: Any = getattr(action, "_typehint", None) or action.type or str
    return list[hint] if action.nargs not in (None, "?") else hint


def _flags(words: Sequence[str], actions: Actions) -> Iterator[tuple[str, list[str], Any]]:
    """Each flag's setting, the keys below that setting, and its value."""
    places = [action for action in actions.values() if not action.option_strings]
    spellings = {
        flag.lstrip("-"): action
        for action in actions.values()
        for flag in action.option_strings
        if not flag.endswith("+")
    }
    rest = list(words)
    while rest:
        word = rest.pop(0)
        if not _is_flag(word):
            if not places:
                raise ValueError(
                    f"unexpected argument {word!r}: flags begin with --, a config follows "
                    "--config, and a value with spaces needs quotes"
                )
            place = places.pop(0)
            many = place.nargs in ("+", "*")
            yield place.dest, [], [word, *_take(rest, len(rest))] if many else word
            continue
        flag, equals, attached = word.lstrip("-").partition("=")
        spelling, path = _locate("flag", flag, spellings)
        action = spellings[spelling]
        hint = Any if path else _hint(action)
        given = [attached] if equals else []
        if hint is bool or (bool in settings.alternatives(hint) and not _take(rest[:1], 1)):
            if not given and rest and rest[0].lower() in settings.SWITCHES:
                given = [rest.pop(0)]
            yield action.dest, path, given[0] if given else action.const is not False
            continue
        many = (hint is Any or settings.takes_list(hint)) and not equals
        if many and places:
            while rest and re.fullmatch(r"[-+\d\s.,e()\[\]]+|inf", rest[0]):
                given.append(rest.pop(0))
        given = given or _take(rest, len(rest) if many and not places else 1)
        if not given and not path:
            raise ValueError(f"--{flag}: expected a value after it")
        try:
            yield action.dest, path, _value(given, hint) if given else path[-1] != "help" or None
        except ValueError as error:
            raise ValueError(f"--{flag}: {error}") from None


def _is_flag(word: str) -> bool:
    return bool(re.match(r"--|-[a-zA-Z]", word)) and isinstance(settings.scalar(word), str)


def _take(rest: list[str], most: int) -> list[str]:
    taken: list[str] = []
    while rest and len(taken) < most and not _is_flag(rest[0]):
        taken.append(rest.pop(0))
    return taken


def _value(words: list[str], hint: Any) -> Any:
    text = " ".join(words)
    if not text.strip():
        raise ValueError("expected a value, got empty text")
    if settings.takes_only_text(hint):
        return None if text == "null" else text
    if text.lstrip().startswith(("[", "{")):
        return load(text)
    if re.search(r"\d,0\d", text):
        raise ValueError(f"expected numbers with no thousands separator, got {text}")
    numbers = settings.scalars(text)
    if len(numbers) > 1 and all(isinstance(item, int | float) for item in numbers):
        return numbers
    return [settings.scalar(word) for word in words] if len(words) > 1 else settings.scalar(text)


def _locate(kind: str, key: str, actions: Actions) -> tuple[str, list[str]]:
    """The setting that a dotted key belongs to, and the rest of the key."""
    prefix = "--" if kind == "flag" else ""
    parts = key.split(".")
    for count in range(len(parts) - 1, 0, -1):
        head = ".".join(parts[:count]).lower().replace("-", "_")
        if head in actions:
            if not settings.takes_keys(_hint(actions[head])):
                raise ValueError(
                    f"unknown {kind} {prefix}{key}; {prefix}{head} takes a plain value"
                )
            return head, [part.replace("-", "_") for part in parts[count:]]
    try:
        return settings.known(kind, key, actions, prefix), []
    except ValueError:
        if not {"scheme", "network"} & set(actions):
            raise
        names = [*actions, *(name for name in nested_keys() if name.partition(".")[0] in actions)]
        return settings.known(kind, key, names, prefix), []


def _placed(tree: Any, path: list[str], value: Any) -> Any:
    """``tree`` with ``value`` under the keys ``path``. Text beside keys is their class's name."""
    path = [key for key in path if key != "init_args"]
    if isinstance(tree, Mapping) and not path and isinstance(value, str):
        path = ["class_path"]
    if not path:
        return {**tree, **value} if isinstance(tree, dict) and isinstance(value, dict) else value
    if not isinstance(tree, Mapping):
        tree = {"class_path": tree} if isinstance(tree, str) else {}
    if path[0] in (tree.get("init_args") or ()):
        return {**tree, "init_args": _placed(tree["init_args"], path, value)}
    return {**tree, path[0]: _placed(tree.get(path[0]), path[1:], value)}


def _config(path: str, actions: Actions) -> dict[str, Any]:
    actions = {name: action for name, action in actions.items() if name != "config"}
    values: dict[str, Any] = {}
    seen = set()

    def gather(tree: Mapping[str, Any], prefix: str) -> None:
        for key, value in tree.items():
            key = f"{prefix}{key}"
            group = any(name.startswith(f"{key.lower()}.") for name in actions)
            if group and isinstance(value, Mapping | None):
                gather(value or {}, f"{key}.")
                continue
            name, below = _locate("key", key, actions)
            for leaf in _leaves([name, *below], value):
                if leaf in seen:
                    raise ValueError(f"key {leaf} is given twice")
                seen.add(leaf)
            values[name] = _placed(values.get(name), below, value)

    tree = read_config(path)
    try:
        gather(tree, "")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return values


def _leaves(path: list[str], value: Any) -> Iterator[str]:
    """The dotted key of each value in a tree."""
    if not isinstance(value, Mapping):
        yield ".".join(key for key in path if key not in ("init_args", "class_path"))
        return
    for key, item in value.items():
        yield from _leaves([*path, str(key)], item)


def _overlaid(name: str, old: Any, new: Any) -> Any:
    mappings = [value for value in (old, new) if isinstance(value, Mapping)]
    if not mappings or not all(isinstance(value, Mapping | str) for value in (old, new)):
        return new
    if len(mappings) == 1 or any({"class_path", "init_args"} & set(item) for item in mappings):
        from ..config.specs import merge

        return merge(old, new, name)
    return settings.updated(
        old, {key: _overlaid(f"{name}.{key}", old.get(key), new[key]) for key in new}
    )
