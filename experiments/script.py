"""What the experiments' commands share."""

import io
import sys
from collections.abc import Callable, Iterable, Sequence

from jsonargparse import ArgumentParser, Namespace

from cran_torch.cli import guarded
from cran_torch.cli.parsing import parse


def launch(
    parser: ArgumentParser, run: Callable[[Namespace], None], words: Sequence[str] | None = None
) -> int:
    """Parse and run. Returns the exit status, with one line for an error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A legacy code page has no α, and that is no reason to stop.
        sys.stdout.reconfigure(errors="backslashreplace")

    def command() -> int:
        options = parse(parser, sys.argv[1:] if words is None else words)
        if options is not None:
            run(options)
        return 0

    return guarded(command, parser.prog)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table with one line for each row, and no newline after the last."""
    lines = [header, ["---"] * len(header), *rows]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)
