"""Choose one space and resolution among those of a scan, and check that an image is in it."""

import re
from collections.abc import Sequence
from pathlib import Path

from bids_spatial.dataset.layout.filters import Filter
from bids_spatial.entities import Entities, parse_name, without
from bids_spatial.errors import BadDataError, UsageError, collect_warnings, warn
from bids_spatial.geometry.anatomy import in_mni_space
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import Grid

_PREFERRED = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
_UNLABELLED = ("native", "func", "run", "boldref", "orig", "petref")
_INDIVIDUAL = ("T1w", "T2w", "anat", "individual", "fsnative", "scanner", "ACPC", *_UNLABELLED)
_T1W = ("T1w", "anat", "individual")
_MODIFIERS = ("cohort", "res", "den")


def is_native(entities: Entities) -> bool:
    """Whether the image is in a space of its own subject, where no standard atlas fits."""
    return entities.get("space", "native") in _INDIVIDUAL


def space_name(entities: Entities) -> str:
    """Spell an image's space as ``--space`` takes it."""
    modifiers = [f"{key}-{entities[key]}" for key in _MODIFIERS if key in entities]
    return ":".join([entities.get("space", "native"), *modifiers])


def template_name(entities: Entities) -> str | None:
    """Give the space with its cohort, which is what an atlas has to match."""
    return space_name(without(entities, "res", "den")) if "space" in entities else None


def space_filter(space: str | None) -> Filter:
    """Turn a value of ``--space``, such as ``MNI152NLin6Asym:res-2``, into a filter."""
    if space is None:
        return {}
    label, *modifiers = space.replace("_", ":").split(":")
    allowed: dict[str, tuple[str | None, ...]] = {
        "space": (label, None) if label in _UNLABELLED else (label,)
    }
    for modifier in modifiers:
        key, _, value = modifier.partition("-")
        if key not in _MODIFIERS or not value:
            raise UsageError(
                f"--space {space}: after the space may come :res-X, :den-X and :cohort-X."
            )
        allowed[key] = (value, None) if value == "native" else (value,)
    return allowed


def choose_space(candidates: Sequence[Entities]) -> str:
    """Name the space to use: fMRIPrep's default, FSL's, any standard one, T1w, then the rest.

    Volumes come before CIFTI, and CIFTI before GIFTI.
    """
    ordered = sorted(candidates, key=_rank, reverse=True)
    ranks = {space_name(entities): _rank(entities) for entities in ordered}
    best = sorted(name for name, rank in ranks.items() if rank == min(ranks.values()))
    if len(best) > 1 and not any(all(f"{n}:".startswith(f"{b}:") for n in best) for b in best):
        raise BadDataError(
            "The data come in several spaces or resolutions. Choose one with --space: "
            f"{', '.join(sorted(ranks))}."
        )
    return best[0]


def is_version_of(space: str, entities: Entities) -> bool:
    """Whether an image's space is the named one, but for modifiers that only one of them has."""
    named, own = set(space.split(":")), set(space_name(entities).split(":"))
    return named <= own or own <= named


def reference_of(space: str | None) -> str:
    """Name a space without its modifiers. In BIDS, anatomy that names none is in T1w."""
    label = re.split("[:+]", space or "T1w")[0]
    return "T1w" if label in _T1W else label


def check_space(
    path: Path, own: AnyGrid, space: str | None, grid: AnyGrid, *, exact: bool = False
) -> None:
    """Refuse a mask, an atlas or the like whose name or ``own`` grid puts it apart from the data.

    Two templates, or two scans of one head, differ little. They get a warning, unless ``exact``.
    """
    entities = parse_name(path.name)[0]
    claimed = entities.get("space", entities.get("tpl"))
    if space is None and isinstance(grid, Grid) and in_mni_space(None, grid):
        is_standard, named = True, "an MNI space"
    else:
        is_standard, named = not is_native({"space": space or "native"}), space or "native space"
    if claimed is None:
        if is_standard and not own.same_voxels(grid) and (reason := _why_native(path, own)):
            raise BadDataError(
                f"{path} names no space and {reason}, so it lies in T1w space, and the data in "
                f"{named}. Bring it into that space or, if it is there, put space- in its name."
            )
        return
    if reference_of(claimed) == reference_of(space or "native"):
        return
    is_apart = is_native({"space": claimed}) == is_standard
    if (is_apart and (space or is_standard)) or (exact and space):
        raise BadDataError(
            f"{path} is in {claimed}, and the data in {named}. Give an image in the space of the "
            "data, or choose the data with --space."
        )
    if space or not (is_standard or exact or own.same_voxels(grid)):
        warn(
            f"{path.name} is in {claimed}, and the data in {named}. It was placed by its affine, "
            "so its borders may be off."
        )


def check_mask_space(path: Path, own: AnyGrid, space: str | None, grid: AnyGrid) -> None:
    """Do as `check_space`, without the warnings: the rim of a mask decides nothing."""
    with collect_warnings():
        check_space(path, own, space, grid)


def _why_native(path: Path, own: AnyGrid) -> str | None:
    """Say what shows that an image without a space in its name is in that of a subject's head."""
    if not isinstance(own, Grid) or "mni" in path.name.lower() or in_mni_space(None, own):
        return None
    if "sub" in parse_name(path.name)[0] or path.parent.name == "anat":
        return "is a subject's file"
    return "is tilted, as no template is" if own.is_oblique else None


def _rank(entities: Entities) -> tuple[str, int]:
    space, kind = entities.get("space", "native"), entities.get("format", "")
    if space in _PREFERRED:
        return kind, _PREFERRED.index(space)
    return kind, len(_PREFERRED) + is_native(entities) + (space in _UNLABELLED)
