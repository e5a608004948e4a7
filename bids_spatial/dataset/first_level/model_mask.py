"""Find the mask that a Stats Model chooses by its entities."""

from pathlib import Path

from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.layout.filters import Filter, passes, same_value
from bids_spatial.entities import format_entities, parse_name, some
from bids_spatial.errors import BadDataError, MissingInputError

_OF_A_RUN = ("ses", "task", "dir", "run")


def find_model_mask(image: SourceFile, wanted: Filter) -> Path:
    """Give the subject's matching image in the run's space; the run's own comes first."""
    allowed, own = {"suffix": ("mask",), **wanted}, image.entities
    found: dict[int, list[Path]] = {}
    for path in sorted((image.root / f"sub-{own['sub']}").rglob("sub-*.nii*")):
        entities, suffix, extension = parse_name(path.name)
        shared = [key for key in entities if same_value(key, entities[key], own.get(key))]
        applies = entities.get("space") == own.get("space") and all(
            key in shared for key in _OF_A_RUN if key in entities
        )
        if applies and passes({**entities, "suffix": suffix, "extension": extension}, allowed):
            found.setdefault(len(shared), []).append(path)
    asked = format_entities({key: "|".join(map(str, values)) for key, values in allowed.items()})
    if not found:
        raise MissingInputError(
            f"The model's Options.Mask asks for {asked}, but {image.root} has no such image in "
            f"the space of {image.path.name}. Correct it, or give the mask with --mask."
        )
    best, *ties = found[max(found)]
    if ties:
        raise BadDataError(
            f"The model's Options.Mask ({asked}) fits {some(p.name for p in (best, *ties))}. "
            "Add an entity that tells them apart, such as label or desc."
        )
    return best
