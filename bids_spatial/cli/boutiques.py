"""The Boutiques descriptor of the command line, generated from the parser."""

import argparse
from typing import Any

from bids_spatial import errors
from bids_spatial._version import __version__
from bids_spatial.options.fields import as_path

_ERRORS = (
    errors.UsageError,
    errors.NotBIDSError,
    errors.EmptySelectionError,
    errors.BadDataError,
    errors.MissingInputError,
    errors.OutputError,
)
_ONLY_PRINT = ("help", "help_all", "version", "boutiques")
_WRITTEN_TO = ("output_dir", "work_dir", "bids_database_dir")  # a File input has to exist


def analysis_arguments(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """Give the arguments that a platform may set, by name."""
    return {action.dest: action for action in parser._actions if action.dest not in _ONLY_PRINT}


def long_flag(action: argparse.Action) -> str:
    """Give an option's usual spelling."""
    return next(flag for flag in action.option_strings if flag.startswith("--"))


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Describe the app in schema 0.5."""
    inputs = [_input(action) for action in analysis_arguments(parser).values()]
    results = {"id": "results", "name": "BIDS derivatives and reports"}
    return {
        "name": parser.prog,
        "tool-version": __version__,
        "description": " ".join(str(parser.description).split()),
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(item["value-key"] for item in inputs)]),
        "inputs": inputs,
        "output-files": [{**results, "path-template": "[OUTPUT_DIR]", "optional": True}],
        "error-codes": [{"code": kind.exit_code, "description": kind.__doc__} for kind in _ERRORS],
        "tags": {"application-type": "bids", "domain": "neuroimaging"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    item: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": str(action.help).replace("%%", "%"),
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
        **_kind(action),
    }
    if action.option_strings:
        item["command-line-flag"] = long_flag(action)
    if action.nargs == "+":
        item["list"] = True
    if action.choices:
        item["value-choices"] = list(action.choices)
    return item


def _kind(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.type in (int, float):
        return {"type": "Number", "integer": action.type is int}
    is_file = action.type is as_path and action.dest not in _WRITTEN_TO
    return {"type": "File" if is_file else "String"}
