"""The finished steps of one subject or of the group, and the files that they wrote."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bids_spatial.derivatives import Found, Output, Record, Tree
from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.names import sidecar_name
from bids_spatial.entities import Entities

_LABELS = ("group", "session", "name", "reason")


@dataclass(frozen=True, eq=False)
class Result:
    """One step's record. Its files are looked up there, so no folder is ever searched."""

    tree: Tree
    record: Record

    @property
    def entities(self) -> Entities:
        """Those of the step."""
        return self.record.entities

    @property
    def elements(self) -> str | None:
        """What its maps hold in place of voxels, if they lie on a surface."""
        return self.record.summary.get("elements")

    def path(self, output: Output, **more: str) -> Path:
        """Say where a file is, given the entities that it has beyond the step's."""
        return self.tree.path(output, {**self.entities, **more})

    def has(self, output: Output, **more: str) -> bool:
        """Whether the step wrote such a file."""
        return output.path({**self.entities, **more}).as_posix() in self.record.outputs

    def table(self, output: Output, **more: str) -> pd.DataFrame:
        """Read one of its tables. A column of labels is one of text, even if it is all n/a."""
        table = load_table(self.path(output, **more))
        for name in set(_LABELS).intersection(table.columns):
            table[name] = table[name].astype(object)
        return table

    def files(self) -> list[Path]:
        """List its files, without the sidecars."""
        return [self.tree.root / name for name in self.record.outputs if not name.endswith(".json")]

    def find(self, output: Output, **wanted: str) -> Iterator[Found]:
        """Yield its files of one kind that have the ``wanted`` entities."""
        start = f"sub-{wanted['sub']}/" if "sub" in wanted else ""
        for name in self.record.outputs:
            if name.startswith(start) and f"{output.suffix}." in name:
                entities = output.entities_of(Path(name))
                if entities is not None and wanted.items() <= entities.items():
                    yield Found(self.tree.root / name, entities)


def steps_of(entities: Entities, results: Sequence[Result]) -> dict[str, Result]:
    """Give the steps that concern a map, or its whole scan or session, by name."""
    return {r.record.step: r for r in results if r.entities.items() <= entities.items()}


def sidecar(path: Path) -> dict[str, Any]:
    """Read a file's metadata."""
    return json.loads(path.with_name(sidecar_name(path.name)).read_text("utf-8"))
