"""Reduced resting scans, read back from the output tree."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_spatial.derivatives import Found
from bids_spatial.derivatives.outputs.networks import SURFACE_REST_FORMAT
from bids_spatial.entities import Entities, format_entities, parse_name, without
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.surface import domain_of
from bids_spatial.models.networks.cleaning import unpack


@dataclass(frozen=True, eq=False)
class CleanRun:
    """(volumes, voxels) series, with each volume's index and time in the preprocessed run."""

    name: str | None
    series: np.ndarray
    volumes: np.ndarray
    times: np.ndarray


@dataclass(frozen=True, eq=False)
class ReducedScan:
    """Where a scan's arrays are. Its methods read them onto a grid with the same voxels."""

    path: Path
    entities: Entities
    grid: AnyGrid
    runs: tuple[Path, ...]

    @classmethod
    def open(cls, found: Found) -> "ReducedScan":
        """Read what describes the scan."""
        with _open(found.path) as arrays:
            runs = tuple(found.path.with_name(name) for name in arrays["runs"].tolist())
            if surface := Brainordinates.from_arrays(arrays):
                return cls(found.path, {**found.entities, "format": surface.format}, surface, runs)
            shape, affine = arrays["mask"].shape, arrays["affine"]
        grid = Grid(shape, affine, found.sidecar().get("OrientationKnown", True))
        return cls(found.path, found.entities, grid, runs)

    def mask(self, grid: AnyGrid) -> np.ndarray:
        """(x, y, z) the voxels that vary in all its runs."""
        return self.grid.resample(_read(self.path, "mask")[0], grid)

    def components(self, domain: Domain) -> np.ndarray:
        """(components, voxels) its leading components, in a domain within its own."""
        own, components = _read(self.path, "mask", "components")
        return components[:, domain.positions_in(domain_of(own, self.grid))]

    def clean_runs(self, domain: Domain) -> Iterator[CleanRun]:
        """Read its runs in turn, in a domain within its own."""
        for path in self.runs:
            own, codes, steps, volumes, times = _read(
                path, "mask", "codes", "steps", "volumes", "times"
            )
            name = format_entities(without(parse_name(path.name)[0], "desc", *self.entities))
            series = unpack(
                codes.take(domain.positions_in(domain_of(own, self.grid)), axis=1), steps
            )
            yield CleanRun(name or None, series, volumes, times)


def _read(path: Path, *names: str) -> list[np.ndarray]:
    """Read some of an archive's arrays, and leave the rest packed."""
    with _open(path) as arrays:
        return [arrays[name] for name in names]


@contextmanager
def _open(path: Path) -> Iterator[Mapping[str, np.ndarray]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version <= SURFACE_REST_FORMAT:
                yield archive
                return
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise BadDataError(
            f"{path} is missing or damaged ({error}). Delete it if it is there, and run the "
            "participant level for this subject again."
        ) from None
    raise BadDataError(f"{path} is in the later format {version}. Upgrade bids-spatial.")
