"""The command line, built from the fields of the option groups."""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import Field, fields
from difflib import get_close_matches
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from bids_spatial._version import __version__
from bids_spatial.cli.boutiques import descriptor
from bids_spatial.errors import UsageError
from bids_spatial.options import Options
from bids_spatial.options.fields import Flag, OptionGroup, as_path, flag_name

_DESCRIPTION = """\
Spatial statistics for preprocessed fMRI and PET. The participant level fits a
GLM and maps each subject's activation; the group level tests effects and
networks, and predicts follow-up scans. Research software, not a medical device."""

_EXAMPLES = """\
Examples:
  bids-spatial study results participant --contrast 'faces=face - house'
  bids-spatial study results group --group-column group --covariates age

These are the common options; --help-all lists every one."""

EPILOG = """\
Underscores work in place of hyphens. Exit codes: 2 usage, 16 not BIDS,
18 nothing selected, 65 bad data, 66 missing input, 73 cannot write,
1 any other failure."""


class _PrintHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        build_parser(only_common=self.dest == "help").print_help()
        parser.exit()


class _PrintDescriptor(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()


def _option_groups() -> Iterator[tuple[str, type[OptionGroup]]]:
    """Give each group's attribute name in `Options`, and its class."""
    for name, kind in get_type_hints(Options).items():
        if kind in OptionGroup.__subclasses__():
            yield name, kind


def _value_type(annotation: Any) -> tuple[type, bool]:
    """Give the type of one value of a field, and whether the field takes several."""
    if get_origin(annotation) is UnionType:
        (annotation,) = (kind for kind in get_args(annotation) if kind is not NoneType)
    if get_origin(annotation) is tuple:
        return get_args(annotation)[0], True
    return annotation, False


def build_parser(only_common: bool = False) -> argparse.ArgumentParser:
    """Make the parser, or the part of it that ``--help`` shows."""
    parser = argparse.ArgumentParser(
        prog="bids-spatial",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES if only_common else EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,  # an abbreviation would break when a later flag shares it
    )
    parser.add_argument("bids_dir", type=as_path, metavar="BIDS_DIR", help="the input dataset")
    parser.add_argument("output_dir", type=as_path, metavar="OUTPUT_DIR", help="where results go")
    parser.add_argument("analysis_level", choices=("participant", "group"), help="level to run")
    printing: dict[str, Any] = {"nargs": 0, "default": argparse.SUPPRESS}
    parser.add_argument("-h", "--help", action=_PrintHelp, help="show common options", **printing)
    parser.add_argument("--help-all", action=_PrintHelp, help="show all options", **printing)
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {__version__}", help="show the version"
    )
    if not only_common:
        text = "print a Boutiques descriptor; it does not follow the BIDS execution specification"
        spellings = "--boutiques", "--bids-exec-spec"
        parser.add_argument(*spellings, action=_PrintDescriptor, help=text, **printing)
    for _, group in _option_groups():
        section = parser.add_argument_group(group.title)
        annotations = get_type_hints(group)
        for item in fields(group):
            if only_common and not item.metadata["flag"].common:
                continue
            names = (*item.metadata["flag"].aliases, flag_name(item.name))
            section.add_argument(
                *sorted(names, key=lambda name: (name.startswith("--"), name != names[-1])),
                dest=item.name,
                default=argparse.SUPPRESS,
                help=_help(item),
                **_behaviour(item, annotations[item.name]),
            )
    return parser


def parse(arguments: Sequence[str]) -> Options:
    """Turn arguments into options. A usage error exits, as argparse does."""
    parser = build_parser()
    known, others = parser.parse_known_args([_with_hyphens(word) for word in arguments])
    if others:
        flags = [flag for action in parser._actions for flag in action.option_strings]
        close = get_close_matches(others[0].partition("=")[0], flags, 1)
        advice = f"Did you mean {close[0]}?" if close else "--help-all lists every option."
        parser.error(f"unrecognized arguments: {' '.join(others)}. {advice}")
    given: dict[str, Any] = {
        key: tuple(v) if isinstance(v, list) else v for key, v in vars(known).items()
    }
    try:
        groups: dict[str, Any] = {
            name: group(**{f.name: given.pop(f.name) for f in fields(group) if f.name in given})
            for name, group in _option_groups()
        }
        return Options(**given, **groups, given=frozenset(vars(known).keys() - given.keys()))
    except UsageError as error:
        parser.error(str(error))


def _with_hyphens(word: str) -> str:
    flag, equals, value = word.partition("=")
    return flag.replace("_", "-") + equals + value if word.startswith("--") else word


def _help(item: Field) -> str:
    text, default = item.metadata["flag"].help, item.default
    if "default" not in text and default not in (None, ()) and _action(item) is None:
        values = default if isinstance(default, tuple) else (default,)
        words = (f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        text += f" (default: {' '.join(words)})"
    return text.replace("%", "%%")


def _action(item: Field) -> Any:
    if isinstance(item.default, bool):
        return argparse.BooleanOptionalAction if item.default else "store_true"
    return "count" if item.name == "verbose" else None


def _behaviour(item: Field, annotation: Any) -> dict[str, Any]:
    if action := _action(item):
        return {"action": action}
    flag: Flag = item.metadata["flag"]
    kind, several = _value_type(annotation)
    placeholder = {int: "N", float: "X", Path: "PATH"}.get(kind)
    return {
        "type": _explained(flag.parse) if flag.parse else as_path if kind is Path else kind,
        "choices": flag.choices,
        "metavar": flag.metavar or placeholder,
        **({"nargs": "+", "action": "extend"} if several else {}),
    }


def _explained(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """Let a converter's own reason reach the user; argparse would drop it."""

    def wrapped(word: str) -> Any:
        try:
            return convert(word)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{word!r}: {error}") from error

    return wrapped
