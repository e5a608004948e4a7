"""Write the pages that come from the code: flags, API and bibliography. Run ``make docs``."""

import inspect
import re
from pathlib import Path

import bids_spatial as bs
from bids_spatial import simulate
from bids_spatial.api.results import ImageResult
from bids_spatial.cli.parser import EPILOG, build_parser
from bids_spatial.report.methods.bibliography import in_full, references

_NOTE = "<!-- Written by docs/generate.py from {}: change that, and run `make docs`. -->"
_SECTION = re.compile(r"^([A-Z][A-Za-z ]+)\n-{3,}\n", re.MULTILINE)


def flags():
    parser = build_parser()
    common = {action.dest for action in build_parser(only_common=True)._actions}
    parts = [
        "# Flags",
        _NOTE.format("bids_spatial/options"),
        f"```text\n{parser.format_usage()}```",
    ]
    parts.append(f"`--help` shows the flags in bold, and `--help-all` every one. {EPILOG}")
    for group in parser._action_groups:
        if actions := [action for action in group._group_actions if action.option_strings]:
            rows = [_flag_row(action, action.dest in common) for action in actions]
            title = "General" if group.title == "options" else group.title
            parts += [f"## {title}", "\n".join(["| flag | meaning |", "| --- | --- |", *rows])]
    return parts


def _flag_row(action, is_common):
    first, *aliases = sorted(action.option_strings, key=lambda name: not name.startswith("--"))
    value = action.metavar or ("{" + ",".join(action.choices) + "}" if action.choices else "TEXT")
    usage = first if action.nargs == 0 else f"{first} {value}" + " ..." * (action.nargs == "+")
    names = [f"**`{usage}`**" if is_common else f"`{usage}`", *(f"`{name}`" for name in aliases)]
    meaning = action.help.replace("%%", "%").replace("*", r"\*")
    return f"| {', '.join(names)} | {meaning} |"


def public_objects():
    """Everything that the reference describes, by its name there."""
    found = {name: getattr(bs, name) for names in bs._HOMES.values() for name in names}
    objects = {}
    for name, item in found.items():
        objects[name] = item
        methods = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
        for method, function in methods:
            is_hidden = method.startswith("_") or method == "to_image"  # which is described once
            if not is_hidden and function not in objects.values():
                objects[f"{name}.{method}"] = function
    objects["result.to_image"] = ImageResult.to_image
    return objects | {
        f"simulate.{name}": getattr(simulate, name) for name in simulate.__all__[::-1]
    }


def api():
    parts = ["# API reference", _NOTE.format("the docstrings")]
    parts.append(
        "[Python interface](python.md) introduces these, and says what counts as an image. In the "
        "examples, `bs` is `bids_spatial`, and `maps` lists ten subjects' [first, second] session "
        "images. Works are cited from the [bibliography](references.md)."
    )
    for name, item in public_objects().items():
        parts.append(f"## {name}")
        if inspect.isfunction(item):
            parts.append(f"`{name}{_signature(item)}`")
        parts += _markdown(inspect.getdoc(item))
    exported = ((name, getattr(bs, name)) for name in bs.__all__)
    rows = [
        f"| `{name}` | `{kind.__bases__[-1].__name__}` | {kind.__doc__} |"
        for name, kind in exported
        if inspect.isclass(kind) and issubclass(kind, Exception)
    ]
    header = ["| name | is a | meaning |", "| --- | --- | --- |"]
    return [*parts, "## Errors and warnings", "\n".join(header + rows)]


def _signature(function):
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    text = str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    return re.sub(r"<class '(\w+)'>", r"\1", text)


def _markdown(docstring):
    """Turn a docstring in NumPy's style into paragraphs."""
    summary, *rest = _SECTION.split(docstring)
    parts = [_joined(paragraph) for paragraph in summary.strip().split("\n\n")]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif title.endswith(("Parameters", "Attributes")):
            parts.append("\n".join(map(_entry, re.split(r"\n(?=\S)", body.strip()))))
        else:
            parts.append(f"**{title}:** {_joined(body)}")
    return parts


def _entry(text):
    first, _, more = text.partition("\n")
    names, _, kind = first.partition(" : ")
    # A first line that is a type, not the start of a sentence, ends there.
    stop = "." * bool(kind and more.strip()[:1].isupper() and len(first) < 70 and kind[-1] != ".")
    return f"- `{names}`: {_joined(f'{kind}{stop} {more}')}".rstrip(": ")


def _joined(text):
    return " ".join(text.replace("``", "`").split())


def bibliography():
    entries = sorted(f"- {in_full(key)}" for key in references())
    intro = "As BibTeX: [references.bib](../boilerplate/references.bib). Each run lists those that "
    intro += "it used in `logs/CITATION.bib`."
    return ["# Bibliography", _NOTE.format("references.bib"), intro, "\n".join(entries)]


def pages():
    """The text of each page, by its path."""
    makers = {"flags.md": flags, "api.md": api, "references.md": bibliography}
    return {Path(__file__).with_name(n): "\n\n".join(make()) + "\n" for n, make in makers.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
