"""From configs and flags to a subcommand's options.

A subcommand declares its settings on a jsonargparse parser, which keeps their types, defaults and
help. A flag and a config's key each become a small tree. The trees are merged in order and each
setting is then checked once, so both allow the same spellings and get the same errors.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from ..config import settings
from ..config.files import load, read_config
from ..config.trees import OWN_KEYS, merge, nested, split
from .manual import Formatter, class_help, nested_keys

Hints = Mapping[str, Any]

# The settings that name a class.
CLASSES = ("scheme", "network", "goal", "constraints")
# A setting that stands in for others takes them out of the configs before it.
_REPLACES = {"checkpoint": ["scheme"], "beamformers": ["scheme", "checkpoint", "start_seed"]}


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
    actions = [action for action in parser._actions if action.dest != "help"]
    # A group of settings has an action too, which only loads a file.
    groups = {action.dest.rpartition(".")[0] for action in actions}
    hints = {
        action.dest: getattr(action, "_typehint", bool if action.nargs == 0 else str)
        for action in actions
        if action.dest not in groups
    }
    places = [action.dest for action in actions if not action.option_strings]

    flags: dict[str, Any] = {}
    configs = []
    for name, path, value in _flags(words, hints, list(places)):
        if path[-1:] == ["help"] and name in CLASSES:
            print(class_help([name, *path[:-1]], value or _class_at(flags.get(name), path[:-1])))
            return None
        if name == "config":
            configs.append(value)
        else:
            flags[name] = merge(flags.get(name), nested(path, value), name, keep=True)
    del hints["config"]

    values: dict[str, Any] = {}
    for layer in [*(_config(path, hints) for path in configs), flags]:
        for name, replaced in _REPLACES.items():
            if layer.get(name) is not None:
                values = {key: value for key, value in values.items() if key not in replaced}
        for name, value in layer.items():
            values[name] = _overlaid(name, values.get(name), value)
    for name in places:
        if name not in values:
            raise ValueError(f"{name} is missing; see `{parser.prog} --help`")
    options = parser.get_defaults()
    options.pop("config")
    for name, value in values.items():
        options[name] = settings.checked(name, value, hints[name])
    return options


def _class_at(tree: Any, path: list[str]) -> str | None:
    """The class that the flags so far name at these keys."""
    name, below = split(tree, "help")
    return _class_at(below.get(path[0]), path[1:]) if path else name


def _overlaid(name: str, old: Any, new: Any) -> Any:
    if name == "network" and old and isinstance(new, Mapping | str) and split(new, name)[0]:
        from ..config.specs import named_network

        old = named_network(old)
    # Elsewhere text names no class: `--schemes WMMSE` takes the place of a config's schemes.
    names_class = name.endswith(CLASSES)
    return merge(old, new, name) if names_class or type(old) is type(new) else new


def _flags(
    words: Sequence[str], hints: Hints, places: list[str]
) -> Iterator[tuple[str, list[str], Any]]:
    """Each flag's setting, the keys below that setting, and its value."""
    rest = list(words)
    while rest:
        word = rest.pop(0)
        if not _is_flag(word):
            if not places:
                raise ValueError(
                    f"unexpected argument {word!r}: flags begin with --, a config follows "
                    "--config, and a value with spaces needs quotes"
                )
            yield places.pop(0), [], word
            continue
        flag, equals, attached = word.lstrip("-").partition("=")
        name, path = _locate("flag", flag, hints)
        hint = Any if path else hints[name]
        given = [attached] if equals else []
        if hint is bool:
            if not given and rest and rest[0].lower() in settings.SWITCHES:
                given = [rest.pop(0)]
            yield name, path, given[0] if given else True
            continue
        many = (hint is Any or settings.takes_list(hint)) and not equals
        if many and places:
            while rest and re.fullmatch(r"[-+\d\s.,e()\[\]]+|inf", rest[0]):
                given.append(rest.pop(0))
        given = given or _take(rest, len(rest) if many and not places else 1)
        if not given and not path:
            raise ValueError(f"--{flag}: expected a value after it")
        try:
            yield name, path, _value(given, hint) if given else path[-1] != "help" or None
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


def _locate(kind: str, key: str, hints: Hints) -> tuple[str, list[str]]:
    """The setting that a dotted key belongs to, and the rest of the key."""
    prefix = "--" if kind == "flag" else ""
    parts = key.replace("-", "_").split(".")
    for count in range(len(parts) - 1, 0, -1):
        head = ".".join(parts[:count]).lower()
        if head in hints:
            if not settings.takes_keys(hints[head]):
                raise ValueError(
                    f"unknown {kind} {prefix}{key}; {prefix}{head} takes a plain value"
                )
            return head, parts[count:]
    try:
        return settings.known(kind, key, hints, prefix), []
    except ValueError:
        if not {"scheme", "network"} & set(hints):
            raise
        names = [*hints, *(name for name in nested_keys() if name.partition(".")[0] in hints)]
        return settings.known(kind, key, names, prefix), []


def _config(path: str, hints: Hints) -> dict[str, Any]:
    values: dict[str, Any] = {}
    seen = set()

    def gather(tree: Mapping[str, Any], prefix: str) -> None:
        for key, value in tree.items():
            key = f"{prefix}{key}"
            group = any(name.startswith(f"{key.lower()}.") for name in hints)
            if group and isinstance(value, Mapping | None):
                gather(value or {}, f"{key}.")
                continue
            name, below = _locate("key", key, hints)
            for leaf in _leaves([name, *below], value):
                if leaf in seen:
                    raise ValueError(f"key {leaf} is given twice")
                seen.add(leaf)
            values[name] = merge(values.get(name), nested(below, value), name)

    tree = read_config(path)
    try:
        gather(tree, "")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return values


def _leaves(path: list[str], value: Any) -> Iterator[str]:
    """The dotted key of each value in a tree."""
    if not isinstance(value, Mapping):
        yield ".".join(key for key in path if key not in OWN_KEYS)
        return
    for key, item in value.items():
        yield from _leaves([*path, str(key)], item)
