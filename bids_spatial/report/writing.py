"""Write a report, unless the one that is there already shows the same records."""

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from markupsafe import Markup

from bids_spatial.derivatives import Record, Tree
from bids_spatial.derivatives.atomic import write_atomically
from bids_spatial.derivatives.formats import json_bytes
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.records import versions
from bids_spatial.report import words
from bids_spatial.report.blocks import Failure
from bids_spatial.report.group import group_page
from bids_spatial.report.methods import citation, markup
from bids_spatial.report.methods import text as methods
from bids_spatial.report.page import Layout, Page
from bids_spatial.report.subject import subject_page


class Report(NamedTuple):
    """Where a report is, and the parts that it lacks."""

    path: Path
    failures: Sequence[Failure]


def write_subject_report(tree: Tree, subject: str, *, force: bool = False) -> Report:
    """Write ``sub-<label>.html``. Call `citation.write_citation` after the last subject."""
    records, owner = Audit(tree, subject).shown(subject), f"sub-{subject}"
    passages, failures = methods.passages(records)
    citation.file_passages(tree, owner, passages)
    page = partial(subject_page, tree, subject, records)
    report = Report(tree.root / f"{owner}.html", failures)
    return _write(report, page, records, methods.chapters(passages), force)


def write_group_report(tree: Tree, *, force: bool = False) -> Report:
    """Write ``group.html``, and the methods text of both levels."""
    records = Audit(tree).shown(None)
    passages, failures = methods.passages(records)
    citation.file_passages(tree, "group", passages)
    text = citation.write_citation(tree)
    links = sorted(path.name for path in tree.root.glob("sub-*.html"))
    page = partial(group_page, tree, records)
    return _write(Report(tree.root / "group.html", failures), page, records, text, force, links)


def _write(
    report: Report,
    page: Callable[[], Page],
    records: Sequence[Record],
    text: markup.Chapters,
    force: bool,
    links: Sequence[str] = (),
) -> Report:
    path = report.path
    shown = [replace(record, stamps=(), unread=None, command=None) for record in records]
    recipe = [versions(), shown, text, links]
    fingerprint = hashlib.sha256(json_bytes(recipe)).hexdigest()
    with suppress(OSError), path.open("rb") as file:
        if not force and fingerprint.encode() in file.read(1000):
            return report
    layout = Layout(page(), path.parent, report.failures)
    html = layout.render(Markup(markup.as_html(text)), fingerprint)
    mapped = (r for r in records if any(name.endswith(("ii", "ii.gz")) for name in r.outputs))
    kinds = {record.summary.get("elements") for record in mapped}
    if len(kinds) == 1 and (elements := kinds.pop()):
        html = re.sub(r">[^<>]+<", lambda found: words.for_elements(found[0], elements), html)
    write_atomically(path, html)
    return Report(path, layout.failures)
