"""Work out the participant-level commands that make results again."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from bids_spatial.dataset.first_level.confounds import asks_for_cosines
from bids_spatial.dataset.layout.spaces import space_name
from bids_spatial.derivatives import Record
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.records import FIRST_LEVEL, record_path
from bids_spatial.entities import without
from bids_spatial.options.commands import flags_among
from bids_spatial.options.smoothing import SmoothingOptions

Flags = dict[str, Any]

_OF_ONE_SUBJECT = ("mask", "anat", "lesion_mask")
_OF_SMOOTHERS = tuple(item.name for item in fields(SmoothingOptions))


def first_level(record: Record, audit: Audit) -> Record:
    """Give the record of the map that a smoother read, or else the record itself."""
    own = (each for each in audit.origins(record) if each.entities == record.entities)
    return next((each for each in own if each.step in FIRST_LEVEL), record)


def commands_for(
    records: Sequence[Record], fresh: Sequence[Record], audit: Audit
) -> list[tuple[Flags, set[str]]]:
    """Give each command's flags and subjects, so that the results will go with the ``fresh``."""

    def written(record: Record) -> int:
        return record_path(audit.tree, record.step, record.entities).stat().st_mtime_ns

    peers = {
        _data(first): first
        for record in fresh
        if (first := first_level(record, audit)).command is not None
    }
    commands: dict[str, tuple[Flags, set[str]]] = {}
    # In their first order, since a later command may have replaced some results of an earlier one.
    for record in sorted(records, key=written):
        first = first_level(record, audit)
        flags = _first_level_flags(first, peers.get(_data(first)), audit)
        if record is not first:
            smoothing = {k: v for k, v in flags_of(record, audit).items() if k in _OF_SMOOTHERS}
            flags = without(flags, *_OF_SMOOTHERS) | smoothing
        commands.setdefault(repr(flags), (flags, set()))[1].add(record.entities["sub"])
    return list(commands.values())


def _data(record: Record) -> str:
    return repr([record.step, without(record.entities, "sub")])


def _first_level_flags(record: Record, peer: Record | None, audit: Audit) -> Flags:
    """Give the flags that made a result, unless another subject has since had new ones."""
    own = flags_of(record, audit)
    if audit.withdrawn(record):  # any command for the subject retires it, but its own may fail
        others = (r for r in audit.records(record.entities["sub"]) if r.step in FIRST_LEVEL)
        left = next((r for r in others if not r.retired and not audit.withdrawn(r)), record)
        return without(flags_of(left, audit), "session_label")
    if peer and (peer.settings != record.settings or record.command is None):
        kept = {name: own[name] for name in _OF_ONE_SUBJECT if name in own}
        return without(flags_of(peer, audit), *_OF_ONE_SUBJECT) | kept
    return own


def flags_of(record: Record, audit: Audit) -> Flags:
    """Give the flags that make a result again. Earlier releases never fitted the timing."""
    as_stated = "hrf" in record.settings and "response_delay" not in record.settings
    is_default = record.settings.get("model") or record.settings.get("hrf") == "fir"
    return _recorded_flags(record, audit) | (
        {"response_delay": "0"} if as_stated and not is_default else {}
    )


def _recorded_flags(record: Record, audit: Audit) -> Flags:
    """Records of version 1 hold no command, but their settings are named after its flags."""
    if record.command is not None:
        return dict(record.command)
    if record.step not in FIRST_LEVEL:
        settings = {f"{record.step}_{name}": value for name, value in record.settings.items()}
        return flags_among(settings | {"smoother": [record.step]})

    def source(*endings: str) -> object:
        found = (uri for uri in record.sources if uri.endswith(endings) and "_bold" not in uri)
        return next(map(audit.locate, found), None)

    task, dataset = record.entities.get("task"), record.sources[0].split(":")[1]
    flags: Flags = {**without(record.settings, "mask"), "task_id": task, "random_seed": record.seed}
    if record.step == "import" and (table := source(".tsv", ".csv", ".txt")):
        return flags_among({"maps_table": table, "space": record.entities.get("space")})
    flags["space"] = space_name(record.entities)
    flags["derivatives"] = audit.root_of(dataset) if dataset != "raw" else None
    flags["rest_task"] = task if record.step == "rest" else None
    if asks_for_cosines(flags.get("confounds", ())):  # settings spell out a cutoff even so
        flags["high_pass"] = None
    if flags.get("model"):
        return flags_among(without(flags, "confounds") | {"model": source(".json")})
    flags["contrast"] = [
        f"{each.entities['contrast']}="
        + " ".join(f"{weight:+}*`{name}`" for name, weight in each.settings["weights"].items())
        for each in audit.records(record.entities["sub"])
        if each.step == "contrast" and not each.retired
        if without(each.entities, "contrast") == without(record.entities, "contrast")
        if without(each.settings, "weights") == without(record.settings, "weights")
    ]
    return flags_among(flags)
