"""Options of the network analysis."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_spatial.options.fields import OptionGroup, option

KINDS = ("atlas", "ward", "ica")


@dataclass(frozen=True)
class NetworkOptions(OptionGroup):
    title = "Networks"

    networks: tuple[str, ...] = option(
        (),
        "where networks come from; ica needs resting state, and atlas without --atlas tests the "
        "automatic parcels (default: all that the data support, but not those parcels)",
        choices=KINDS,
    )
    network_image: Path | None = option(
        None,
        "your own networks, to test as well: a label image, or 4-D component z maps such as "
        "melodic_IC.nii.gz. They must not come from the subjects being tested",
    )
    ward_clusters: int | None = option(
        None,
        "number of Ward clusters (default: by the cubic clustering criterion)",
        minimum=2,
        maximum=2000,
    )
    ward_max_clusters: int = option(
        40, "largest number of clusters that the criterion may choose", minimum=2, maximum=2000
    )
    ica_components: int | None = option(
        None,
        "number of independent components (default: those before the last clear drop in "
        "variance, or else 20)",
        minimum=2,
        maximum=500,
    )
    moran_shifts: int = option(
        999,
        "random shifts or spins of the labels, for the spatial null of the calibrated test",
        minimum=19,
        maximum=100_000,
    )
    rest_components: int = option(
        60, "principal components kept of each resting scan, at the participant level", minimum=2
    )
    rest_fwhm: float = option(
        0.0,
        "Gaussian smoothing of resting scans, at the participant level",
        metavar="MM",
        minimum=0,
        maximum=50,
    )

    def group_settings(self) -> dict[str, Any]:
        """Give the settings that the group level uses."""
        own = {key: value for key, value in self.settings().items() if not key.startswith("rest_")}
        return own | {"network_test": "distance-matched"}
