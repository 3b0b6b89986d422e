"""The `fringecal` command. Exit status: 0 done, 1 did not converge, 2 bad input, 128 + n after signal n."""

import argparse
import io
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from fringecal import __version__, commands, surroundings
from fringecal.errors import InputError, one_line, refusal


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {one_line(message)}; see `{self.prog} --help`\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fringecal", description="Self-calibration for bolometric interferometry.")
    parser.add_argument("--version", action="version", version=f"fringecal {__version__}")
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for found in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{found.name}")
        about = command.__doc__ or ""
        own = choices.add_parser(
            found.name, help=about.partition("\n")[0], description=about, allow_abbrev=False
        )
        command.add_arguments(own)
        own.set_defaults(run=command.run)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal without Greek must not end a run
    with surroundings.ending_cleanly(), surroundings.settled():
        return _run(_parser().parse_args(words))


def _run(arguments: argparse.Namespace) -> int:
    try:
        return int(arguments.run(arguments))
    except (InputError, OSError) as error:
        message = refusal(error)
    except MemoryError:
        message = "there is not enough memory"
    except KeyboardInterrupt:
        print(f"fringecal {arguments.command}: interrupted", file=sys.stderr)
        return 130
    print(f"fringecal {arguments.command}: {message}", file=sys.stderr)
    return 2
