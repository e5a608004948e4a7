"""Run the app on the ``config.json`` in the current folder."""

import json
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bids_spatial.cli.boutiques import analysis_arguments, long_flag
from bids_spatial.cli.brainlife.tree import FILE_KEYS, assemble
from bids_spatial.cli.parser import build_parser
from bids_spatial.dataset.io.tables import read_json
from bids_spatial.derivatives import Tree, read_records
from bids_spatial.derivatives.atomic import write_atomically
from bids_spatial.errors import UsageError, UserError
from bids_spatial.options.commands import DEFAULTS

_INPUT, _OUTPUT, _WORK = Path("bids-spatial-input"), Path("output"), Path("work")
_LEVELS = {"participant": ["participant"], "group": ["participant", "group"]}
_SEPARATORS = {
    **dict.fromkeys(("contrast", "st_test"), r"\s*[;\n]\s*"),
    "f_contrast": r"\s*(?:\n|;(?=[^;]*=))\s*",  # a semicolon also ends a row
    **dict.fromkeys(("roi", "conjunction"), r"[\s;]+(?=[^\s;]*=)"),
}
_MAX_MESSAGES, _MAX_CHARACTERS = 10, 400  # the platform wants a few kilobytes at most


def main() -> int:
    """Assemble, run, and write ``product.json`` whatever came of it."""
    try:
        config = read_json(Path("config.json"))
        level, flags = config.get("analysis_level") or "participant", _flags(config)
        if level not in tuple(_LEVELS):
            raise UsageError("config.json: analysis_level must be participant or group.")
        assemble(config, _INPUT)
        code, failure = _run_levels(_LEVELS[level], flags)
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        code, failure = error.exit_code, str(error)
    write_atomically(Path("product.json"), json.dumps({"brainlife": _messages(code, failure)}))
    return code


def _flags(config: Mapping[str, Any]) -> list[str]:
    """Turn the other keys into flags. The platform passes an empty field as "" or null."""
    known = {k: a for k, a in analysis_arguments(build_parser()).items() if a.option_strings}
    flags = []
    for key, value in config.items():
        if key.startswith("_") or key in (*FILE_KEYS, "analysis_level", "container_image"):
            continue
        action = known.get(key.replace("-", "_"))
        if action is None:
            raise UsageError(f"config.json: {key} is neither an input nor an option in --help.")
        if value is None or value is False or value == "":
            continue
        if action.nargs == "+" and isinstance(value, str):
            words = re.split(_SEPARATORS.get(action.dest, r"[\s,]+"), value.strip(" \n;"))
            value = [word for word in words if word]
        values = value if isinstance(value, list) else [value]
        if action.nargs == 0:
            flags.append(long_flag(action))
        elif not _is_default(action.dest, values):
            flags += [f"{long_flag(action)}={item}" for item in values]
    return flags


def _is_default(name: str, values: list[Any]) -> bool:
    """A form sends every field, and a flag that cannot act would be refused."""

    def spelled(given: Any) -> list[str]:
        each = given if isinstance(given, list | tuple) else [given]
        return [str(value).removesuffix(".0") for value in each]

    return spelled(values) == spelled(DEFAULTS[name])


def _run_levels(levels: list[str], flags: list[str]) -> tuple[int, str]:
    """Run each level as a user would, passing its log through and keeping its last error."""
    for level in levels:
        arguments = [str(_INPUT), str(_OUTPUT), level, f"--work-dir={_WORK}", *flags]
        command = [sys.executable, "-m", "bids_spatial", *arguments]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            log = ""
            for line in process.stderr or ():
                print(line, end="", file=sys.stderr, flush=True)
                log += line
        if process.returncode:
            _, marker, last = log.rpartition("error: ")
            return process.returncode, last if marker else log[-_MAX_CHARACTERS:]
    return 0, ""


def _messages(code: int, failure: str) -> list[dict[str, str]]:
    tree = Tree(_OUTPUT)
    records = [record for owner in (*tree.subjects(), None) for record in read_records(tree, owner)]
    reports = len(list(_OUTPUT.glob("*.html")))
    messages = [
        ("error", failure.strip()) if code else ("success", f"Reports in output/: {reports}")
    ]
    messages += [("info", f"{r.step} was skipped: {r.skipped}") for r in records if r.skipped]
    messages += [("warning", text) for record in records for text in record.warnings]
    return [
        {"type": kind, "msg": text[:_MAX_CHARACTERS]}
        for kind, text in list(dict.fromkeys(messages))[:_MAX_MESSAGES]
    ]


if __name__ == "__main__":
    sys.exit(main())
