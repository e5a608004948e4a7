"""The one writer: a step's files appear together, with their sidecars and a record."""

import hashlib
import logging
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bids_spatial.derivatives import formats
from bids_spatial.derivatives.atomic import (
    as_output_error,
    remove_abandoned_drafts,
    write_draft,
)
from bids_spatial.derivatives.names import SURFACE_COLUMNS, Output, sidecar_name
from bids_spatial.derivatives.records import (
    FIRST_LEVEL,
    Record,
    read_record,
    record_path,
    versions,
    write_record,
)
from bids_spatial.derivatives.sources import digest, stamp, unread_files
from bids_spatial.derivatives.surfaces import keep_meshes, map_files
from bids_spatial.derivatives.tree import Tree, bids_uri
from bids_spatial.entities import Entities, format_entities
from bids_spatial.errors import AnalysisWarning, OutputError
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.domain import AnyGrid, Domain

logger = logging.getLogger(__name__)

_STANDARD_SPACES = (
    r"MNI152NLin(6|2009[abc])(Sym|Asym)|MNI152Lin|MNI305|IXI549Space|fsLR|fsaverage\d?"
)


class Step:
    """One unit of work, such as smoothing one map.

    Files are written as hidden drafts, and renamed when the ``with`` block ends without an
    error; the record comes last. So a failure leaves the earlier results as they were, and an
    interrupted step is never taken for a finished one. Files that an earlier run of the step
    wrote, and this one did not, are removed. Each `AnalysisWarning` in the block is recorded.

    The write methods take ``entities`` in place of the step's own, ``sources`` where a file has
    fewer than the step, and ``metadata`` for its sidecar alone.

    Parameters
    ----------
    command : the flags that ask for the step, for its record
    done : gains the `Record.key` once the result is written, or is found to be up to date

    Attributes
    ----------
    metadata : goes into the sidecar of every file written from then on
    summary : goes into the record, for the report

    Examples
    --------
    >>> step = Step(tree, "cwas", entities, sources=[z_path], settings=settings, seed=0)
    >>> if not step.is_current():
    ...     with step:
    ...         step.write_map(MEAN, values, domain)
    """

    def __init__(
        self,
        tree: Tree,
        name: str,
        entities: Entities,
        *,
        sources: Iterable[Path] = (),
        settings: Mapping[str, Any] | None = None,
        seed: int | None = None,
        command: Mapping[str, Any] | None = None,
        done: set[str] | None = None,
    ) -> None:
        self._command, self._done = command, set() if done is None else done
        self.tree, self.name, self.entities, self.seed = tree, name, dict(entities), seed
        self.sources = tuple(dict.fromkeys(sources))
        self.settings = formats.plain(settings or {})
        self.metadata: dict[str, Any] = {}
        self.summary: dict[str, Any] = {}
        self._warnings: list[str] = []
        self._skipped: str | None = None
        self._drafts: dict[Path, Path] = {}
        self._record_path = record_path(tree, name, entities)

    def is_current(self) -> bool:
        """Whether the tree holds this step's whole result, from the same code, input and settings.

        If so, its record is told of the present command, and of files that were moved or touched.
        """
        record = read_record(self._record_path)
        if record is None or record.skipped or record.fingerprint != self._fingerprint:
            return False
        files = ((self.tree.root / name, size) for name, size in record.outputs.items())
        if not all(path.is_file() and path.stat().st_size == size for path, size in files):
            return False
        logger.debug("%s: up to date", self._title)
        renewed = replace(record, **self._input, command=self._command, failed=None, retired=None)
        if renewed != record:
            write_record(self.tree, renewed)
        self._done.add(record.key)
        return True

    def skip(self, reason: str) -> None:
        """Record, outside a ``with`` block, that the step cannot run, unless it once did."""
        logger.warning("%s skipped: %s", self.name, reason, extra={"where": self._data})
        earlier = read_record(self._record_path)
        if earlier is None or not earlier.outputs:
            self._skipped = reason
            self._commit()

    def withdraw(self) -> None:
        """Remove the record and the files of a step that no longer applies, if it once ran."""
        if self._record_path.exists():
            with as_output_error(self._record_path):
                self._remove_earlier(keep=())

    def warn(self, message: str) -> None:
        """Tell the user now, and in the report."""
        if message not in self._warnings:
            self._warnings.append(message)
            logger.warning("%s", message, extra={"where": self._title})

    def summarise(self, summary: object) -> None:
        """Keep a dataclass of findings in the record, for `Record.summary_as`."""
        self.summary.update(formats.plain(summary))

    def note_orientation(self, grid: AnyGrid) -> None:
        """Where left and right are unknown, say so in the report and in the sidecars to come."""
        if not grid.oriented:
            self.metadata["OrientationKnown"] = False
            self.warn(
                "Left and right are unknown, since an input has no qform or sform, or two that "
                "disagree. Maps may be mirrored, and the sign of x does not tell the side."
            )

    def write_map(
        self,
        output: Output,
        values: np.ndarray,
        domain: Domain,
        *,
        fill: float = 0,
        names: Mapping[int, str] | None = None,
        **details: Any,
    ) -> Path:
        """Write (elements,) or (maps, elements) values, with ``fill`` outside the domain.

        They are float32, or integers where the output is a ``dseg`` or a ``mask``. The format
        is the domain's. CIFTI and GIFTI hold the ``names`` of a ``dseg``'s labels themselves.
        """
        if output.is_p_value:
            values = formats.p_as_float32(values)
        volume = domain.unmask(np.asarray(values), fill)
        if isinstance(domain.grid, Brainordinates):
            return self._write_surface(output, volume, domain.grid, names, **details)
        volume = np.moveaxis(volume, 0, -1) if volume.ndim == 4 else volume
        dtype = {"dseg": np.int32, "mask": np.uint8}.get(output.suffix, np.float32)
        space = (details.get("entities") or self.entities).get("space")
        content = formats.image_bytes(np.asarray(volume, dtype=dtype), domain.grid, space)
        self.note_orientation(domain.grid)
        return self.write_bytes(output, content, **details)

    def _write_surface(
        self,
        output: Output,
        values: np.ndarray,
        grid: Brainordinates,
        names: Mapping[int, str] | None,
        *,
        entities: Entities | None = None,
        metadata: Mapping[str, Any] | None = None,
        **details: Any,
    ) -> Path:
        own = {**(entities or self.entities), "format": grid.format}
        path, meshes = self.tree.path(output, own), keep_meshes(self.tree, self.entities, grid)
        metadata = {**(metadata or {}), "Meshes": self._uris(filter(None, meshes))}
        if any(grid.meshes):
            self.summary["meshes"] = [mesh.source for mesh in grid.meshes if mesh]
            self.summary["elements"] = "grayordinates" if grid.volume else "vertices"
        for side, content in map_files(path, output, values, grid, meshes, names):
            self.write_bytes(output, content, entities=own | side, metadata=metadata, **details)
        return path

    def write_table(self, output: Output, table: pd.DataFrame, **details: Any) -> Path:
        """Write a table, without its index."""
        further = {name: text for name, text in SURFACE_COLUMNS.items() if name in table}
        output = replace(output, columns={**output.columns, **further})
        return self.write_bytes(output, formats.table_bytes(table), **details)

    def write_arrays(self, output: Output, arrays: Mapping[str, Any], **details: Any) -> Path:
        """Write named arrays as an .npz."""
        return self.write_bytes(output, formats.arrays_bytes(arrays), **details)

    def write_bytes(
        self,
        output: Output,
        content: bytes,
        *,
        entities: Entities | None = None,
        sources: Iterable[Path] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write a file and its sidecar, and say where it will be.

        An image and its look-up table share a sidecar, which the first of them writes.
        """
        path = self.tree.path(output, entities or self.entities)
        if path in self._drafts:
            raise RuntimeError(f"{path.name} was written twice")
        self._drafts[path] = write_draft(path, content)
        sidecar_path = path.with_name(sidecar_name(path.name))
        if sidecar_path not in self._drafts:
            sidecar = {
                "Description": output.description,
                "Sources": self._own_uris if sources is None else self._uris(sources),
                **self._spatial_reference,
                "Settings": self.settings,
                **({} if self.seed is None else {"RandomSeed": self.seed}),
                **{name: {"Description": text} for name, text in output.columns.items()},
                **self.metadata,
                **(metadata or {}),
            }
            self._drafts[sidecar_path] = write_draft(sidecar_path, formats.json_bytes(sidecar))
        return path

    def __enter__(self) -> Self:
        logger.debug("%s: started", self._title)
        self._refuse_to_replace_sources()
        _ = self._fingerprint  # of the inputs as they are before they are read
        self._stack = ExitStack()
        self._stack.callback(self._discard_drafts)
        self._stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", AnalysisWarning)
        show_other = warnings.showwarning

        def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if issubclass(category, AnalysisWarning):
                self.warn(str(message))
            else:
                show_other(message, category, *args, **kwargs)

        warnings.showwarning = show
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if kind is None:
                self._commit()

    def _refuse_to_replace_sources(self) -> None:
        earlier = read_record(self._record_path)
        own = {(self.tree.root / name).resolve() for name in (earlier.outputs if earlier else ())}
        for source in self.sources if own else ():
            if source.resolve() in own:
                raise OutputError(
                    f"{source} is an input of this run, and also among the results that it would "
                    "replace. Choose another output folder."
                )

    def _commit(self) -> None:
        root = self.tree.root
        record = Record(
            step=self.name,
            entities=self.entities,
            settings=self.settings,
            seed=self.seed,
            **({"sources": tuple(self._own_uris)} if self._skipped else self._input),
            command=self._command,
            skipped=self._skipped,
            warnings=tuple(self._warnings),
            summary=self.summary,
            outputs={
                path.relative_to(root).as_posix(): draft.stat().st_size
                for path, draft in self._drafts.items()
            },
            versions=versions(),
            fingerprint="" if self._skipped else self._fingerprint,
        )
        with as_output_error(self._record_path):
            self._remove_earlier(keep=record.outputs)
            for path, draft in self._drafts.items():
                draft.replace(path)
            for folder in {path.parent for path in (*self._drafts, self._record_path)}:
                remove_abandoned_drafts(folder)
        write_record(self.tree, record)
        self._done.add(record.key)

    def _remove_earlier(self, keep: Iterable[str]) -> None:
        root, earlier = self.tree.root, read_record(self._record_path)
        self._record_path.unlink(missing_ok=True)
        for name in set(earlier.outputs if earlier else ()) - set(keep):
            if (root / name).resolve().parent.is_relative_to(root.resolve()):
                (root / name).unlink(missing_ok=True)

    def _discard_drafts(self) -> None:
        while self._drafts:
            self._drafts.popitem()[1].unlink(missing_ok=True)

    @property
    def _data(self) -> str:
        return format_entities(self.entities)

    @property
    def _title(self) -> str:
        return f"{self._data} {self.name}".strip()

    @cached_property
    def _datasets(self) -> dict[Path, str]:
        return self.tree.describe(self.sources)

    @cached_property
    def _own_uris(self) -> list[str]:
        return self._uris(self.sources)

    @cached_property
    def _spatial_reference(self) -> dict[str, str]:
        """BIDS asks for a reference image in any space but a standard template's."""
        space = self.entities.get("space")
        images = [path for path in self.sources if re.search(r"\.(nii|img|hdr|npz|gii)", path.name)]
        if not space or not images or re.fullmatch(_STANDARD_SPACES, space):
            return {}
        homes = [up for up in images[0].parents if up.name.startswith(("ses-", "sub-"))]
        found = (path for up in homes for path in sorted(up.glob(f"anat/*-preproc_{space}.nii*")))
        anatomy = [path for path in found if "_space-" not in path.name]
        return {"SpatialReference": self._uris([*anatomy, *images][:1])[0]}

    def _uris(self, paths: Iterable[Path]) -> list[str]:
        return [bids_uri(path, self._datasets) for path in paths]

    @cached_property
    def _input(self) -> dict[str, Any]:
        """The fields of the record that describe the sources."""
        earlier = read_record(self._record_path) or Record(self.name, self.entities)
        known = dict(
            zip(earlier.sources, zip(earlier.stamps, earlier.digests, strict=False), strict=False)
        )
        paths = list(zip(self._own_uris, self.sources, strict=True))
        is_scan = self.name in FIRST_LEVEL and paths
        return {
            "sources": tuple(self._own_uris),
            "stamps": tuple(map(stamp, self.sources)),
            "digests": tuple(digest(path, *known.get(uri, ())) for uri, path in paths),
            "unread": unread_files(dict(paths), self.entities) if is_scan else None,
        }

    @cached_property
    def _fingerprint(self) -> str:
        names = [path.name for path in self.sources]
        recipe = [versions(), self.settings, self.seed, names, self._input["digests"]]
        return hashlib.sha256(formats.json_bytes(recipe)).hexdigest()
