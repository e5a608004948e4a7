"""Options as a record keeps them, and as a user would type them again."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from bids_spatial.options import Options
from bids_spatial.options.execution import Execution
from bids_spatial.options.fields import OptionGroup, flag_name

_HERE = "<BIDS_DIR>"  # starts a path inside the input, which may move
DEFAULTS = {
    item.name: item.default for group in OptionGroup.__subclasses__() for item in fields(group)
}
_NO_EFFECT = {"participant_label", "bids_database_dir", *vars(Execution())} - {"random_seed"}


def command_of(options: Options) -> dict[str, Any]:
    """Give the flags that decide a subject's results, where they differ from the defaults."""
    groups = (each for each in vars(options).values() if isinstance(each, OptionGroup))
    return flags_among({k: v for group in groups for k, v in vars(group).items()}, options.bids_dir)


def flags_among(values: Mapping[str, Any], bids_dir: Path | None = None) -> dict[str, Any]:
    """Do as `command_of` for any values that are named after flags."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(each) for each in value]
        if isinstance(value, Path) and bids_dir and value.is_relative_to(bids_dir):
            return f"{_HERE}/{value.relative_to(bids_dir).as_posix()}"
        return str(value) if isinstance(value, Path) else value

    return {
        name: plain(values[name])
        for name, default in DEFAULTS.items()
        if name not in _NO_EFFECT and plain(values.get(name)) not in (None, plain(default))
    }


def as_words(flags: Mapping[str, Any], bids_dir: Path) -> list[str]:
    """Spell flags as the arguments of the command."""
    words = []
    for name, value in flags.items():
        flag = flag_name(f"no_{name}" if value is False else name)
        values = value if isinstance(value, list) else [] if isinstance(value, bool) else [value]
        texts = [str(each).replace(_HERE, str(bids_dir)) for each in values]
        if any(text.startswith("-") for text in texts):  # which would pass for a flag
            words += [f"{flag}={text}" for text in texts]
        else:
            words += [flag, *texts]
    return words
