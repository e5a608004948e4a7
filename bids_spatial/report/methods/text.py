"""The methods text of the steps that ran, from the templates in ``boilerplate/``.

A step's template is ``<step>.txt``, and a smoother's ``smoothers/<name>.txt``. It is given the
record's ``settings``, ``summary``, ``entities`` and ``versions``; `markup` says how it cites.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import jinja2

from bids_spatial.derivatives import Record
from bids_spatial.report import words
from bids_spatial.report.blocks import Failure
from bids_spatial.report.methods import markup
from bids_spatial.report.methods.bibliography import BOILERPLATE
from bids_spatial.smoothers import SMOOTHERS

_CHAPTERS = {
    "First level": (
        "glm",
        "contrast",
        "ftest",
        "import",
        "pet",
        "rest",
        "activation",
        "names",
        "laterality",
    ),
    "Surfaces": ("surface",),
    "Smoothing and classification": (*SMOOTHERS, "unconverged", "classes"),
    "Group level": ("study", "st", "tests", "moran", "bspm"),
    "Software": ("software",),
}
_RUN_TOGETHER = ("contrast", "ftest", "unconverged")


class Passage(NamedTuple):
    """What one step did, and to which ``data``. It names no subject."""

    step: str
    data: str
    text: str


def passages(records: Iterable[Record]) -> tuple[list[Passage], list[Failure]]:
    """Describe the steps that ran, each distinct description once; and list what failed."""
    found, failures = set(), []
    for record in records:
        keys = [key for key in ("task", "trc", "contrast") if key in record.entities]
        data = "_".join(f"{key}-{record.entities[key]}" for key in keys)
        for step in _topics(record):
            try:
                found.add(
                    Passage(
                        step, "" if step in ("software", "names") else data, _describe(step, record)
                    )
                )
            except (jinja2.TemplateError, LookupError, TypeError) as error:
                failures.append(Failure(f"Methods of {step}", error))
    return sorted(found), failures


def _topics(record: Record) -> Iterator[str]:
    if record.skipped or not any(record.step in steps for steps in _CHAPTERS.values()):
        return
    yield from (record.step, "software")
    if "meshes" in record.summary and "format" in record.entities:
        yield "surface"
    if record.summary.get("named_by"):
        yield "names"
    if "rules" in record.summary:
        yield "classes"
    if not (record.summary.get("convergence") or {}).get("Converged", True):
        yield "unconverged"


def chapters(found: Iterable[Passage]) -> markup.Chapters:
    """Put passages, of any number of subjects and of the group, in the order of the work."""
    found = sorted(set(found))
    written = {
        heading: [p for step in steps for p in _paragraphs([f for f in found if f.step == step])]
        for heading, steps in _CHAPTERS.items()
    }
    return {heading: paragraphs for heading, paragraphs in written.items() if paragraphs}


def _paragraphs(found: Sequence[Passage]) -> Iterator[str]:
    """Where one step was done in several ways, say to which data each applies."""
    texts = list(dict.fromkeys(passage.text for passage in found))
    if found and found[0].step in _RUN_TOGETHER:
        texts = [" ".join(texts)]
    if len(texts) == 1:
        yield from texts[0].split("\n")
        return
    for text in texts:
        own = [passage.data for passage in found if passage.text == text]
        shared = any(passage.data in own for passage in found if passage.text != text)
        data = markup.literal(words.listing(filter(None, own), 50) or "the data")
        yield from f"For {'part of ' * shared}{data}: {text}".split("\n")


def _describe(step: str, record: Record) -> str:
    names = [f"smoothers/{step}.txt", "smoother.txt"] if step in SMOOTHERS else [f"{step}.txt"]
    template = _environment().select_template(names)
    text = template.render(vars(record), smoother=SMOOTHERS.get(record.step))
    text = words.for_elements(text, record.summary.get("elements"))
    markup.check_citations(text)
    return "\n".join(" ".join(part.split()) for part in re.split(r"\n\s*\n", text.strip()))


def _spell(settings: dict[str, Any]) -> str:
    given = {name: value for name, value in settings.items() if value not in (None, [])}
    return words.listing(f"{name} = {value}" for name, value in given.items())


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(BOILERPLATE),
        undefined=jinja2.StrictUndefined,
        finalize=markup.literal,
        lstrip_blocks=True,
        trim_blocks=True,
        keep_trailing_newline=True,  # it parts an included sentence from the next
        auto_reload=False,
    )
    environment.filters.update(
        listing=words.listing, formula=words.formula, percent=words.percent, spell=_spell
    )
    return environment
