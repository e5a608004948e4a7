"""What a group analysis is given: one kind of map, for all subjects and sessions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bids_spatial.api.labels import anatomy_of
from bids_spatial.api.maps import Maps
from bids_spatial.dataset.group.design import GroupDesign
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.entities import Entities
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.regions import Regions


@dataclass(frozen=True, eq=False)
class Outline:
    """What is known of a study before its maps are read.

    Attributes
    ----------
    entities : those that the group's outputs carry
    files : the source of each map, by (subject, session); absent maps have no entry
    domain, regions : the elements that are tested; until the maps are read, an estimate
    sources : every file that the study was read from
    settings : how the study was put together, for sidecars
    """

    entities: Entities
    design: GroupDesign
    files: Mapping[tuple[str, str], SourceFile]
    domain: Domain
    regions: Regions
    sources: tuple[Path, ...]
    settings: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Study(Outline):
    """A study with its maps."""

    maps: Maps

    @cached_property
    def anatomy(self) -> Anatomy:
        """Names for the tested elements."""
        return anatomy_of(self.regions, self.maps.place)
