"""Parts that the subject's and the group's reports share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from bids_spatial.entities import Entities
from bids_spatial.report import words
from bids_spatial.report.blocks import Block, Link, Links, Rank, Section, Table, Text
from bids_spatial.report.results import Result

_MAX_FILES = 150
_MAX_PLACES = 3


def warnings_of(
    results: Sequence[Result], steps: Mapping[str, str], *, with_skips: bool = False
) -> list[tuple[str, str]]:
    """Give each distinct warning once, with where it arose. ``steps`` has their titles."""
    among = [result.entities for result in results if result.entities]
    places: dict[str, list[str]] = {}
    for result in results:
        record = result.record
        step = steps.get(record.step, "")
        texts = list(record.warnings)
        if with_skips and record.skipped:
            texts.append(words.sentence(f"{step or record.step} was skipped: {record.skipped}"))
        for text in texts:
            data = _place(result.entities, among) if result.entities else ""
            named = "" if text.startswith(step) else step
            places.setdefault(text, []).append(": ".join(filter(None, [named, data])))
    return [(_briefly(where), text) for text, where in places.items()]


def _briefly(places: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(filter(None, places)))
    more = [f"{len(distinct) - _MAX_PLACES} more"] if distinct[_MAX_PLACES:] else []
    return "; ".join(distinct[:_MAX_PLACES] + more)


def _place(entities: Entities, among: Sequence[Entities]) -> str:
    text = words.name(entities, among)
    return text if text == "PET" else text[0].lower() + text[1:]


def files(results: Sequence[Result], folder: str = "") -> Section:
    """Link to the files of some steps, or to those of them that lie in ``folder``."""
    paths = [
        path
        for result in results
        for path in result.files()
        if not folder or path.parent == result.tree.root / folder
    ]
    blocks: list[Block] = [Links("Links", [Link(path.name, path) for path in paths[:_MAX_FILES]])]
    if len(paths) > _MAX_FILES:
        blocks.append(Text(f"{len(paths) - _MAX_FILES:,} more lie beside these."))
    return Section(f"Files ({len(paths):,})", blocks, folded=True)


def convergence_in_words(figures: Mapping[str, Any]) -> Text:
    """Say how a sampler's run went."""
    schedule = (
        f"{figures['Chains']} chains ran for {figures['Sweeps']:,} sweeps each, of which the "
        f"first {figures['BurnIn']:,} were discarded."
    )
    if figures["Converged"]:
        return Text(f"The sampler converged: the chains agree within its limits. {schedule}")
    problems = "; ".join(figures["Problems"])
    return Text(
        f"The sampler did not converge, so treat these results as rough: {problems}. {schedule}",
        "warning",
    )


def convergence_table(figures: Mapping[str, Any]) -> Iterator[Table]:
    """Tabulate R-hat and the Monte Carlo error."""
    headers = {
        "quantity": "Quantity",
        "Rhat": "R-hat",
        "RhatMax": "Worst R-hat",
        "MonteCarloError": "Monte Carlo error (sd)",
    }
    frame = pd.DataFrame({key: figures[key] for key in list(headers)[1:]}, dtype=float)
    if len(frame):
        yield Table(
            "Diagnostics",
            "R-hat is 1 where the chains agree; for a map it is the 99th percentile over voxels. "
            "The Monte Carlo error is the noise that sampling adds, in posterior standard "
            "deviations.",
            frame.rename_axis("quantity").reset_index(),
            headers,
            rank=Rank.EXTRA,
        )
