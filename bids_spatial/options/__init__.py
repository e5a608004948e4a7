"""Frozen option objects. Nothing here imports a scientific package."""

from dataclasses import dataclass, field
from pathlib import Path

from bids_spatial.options.execution import Execution
from bids_spatial.options.first_level import FirstLevelOptions
from bids_spatial.options.foci import FociOptions
from bids_spatial.options.group import GroupOptions
from bids_spatial.options.networks import NetworkOptions
from bids_spatial.options.patient import PatientOptions
from bids_spatial.options.pet import PetOptions
from bids_spatial.options.prediction import PredictionOptions
from bids_spatial.options.selection import Selection
from bids_spatial.options.smoothing import SmoothingOptions
from bids_spatial.options.spatiotemporal import SpatiotemporalOptions


@dataclass(frozen=True)
class Options:
    """Everything that one command asks for. ``given`` names the flags that were typed."""

    bids_dir: Path
    output_dir: Path
    analysis_level: str
    selection: Selection = field(default_factory=Selection)
    first_level: FirstLevelOptions = field(default_factory=FirstLevelOptions)
    pet: PetOptions = field(default_factory=PetOptions)
    smoothing: SmoothingOptions = field(default_factory=SmoothingOptions)
    foci: FociOptions = field(default_factory=FociOptions)
    group: GroupOptions = field(default_factory=GroupOptions)
    st: SpatiotemporalOptions = field(default_factory=SpatiotemporalOptions)
    networks: NetworkOptions = field(default_factory=NetworkOptions)
    prediction: PredictionOptions = field(default_factory=PredictionOptions)
    patient: PatientOptions = field(default_factory=PatientOptions)
    execution: Execution = field(default_factory=Execution)
    given: frozenset[str] = field(default=frozenset(), compare=False)
