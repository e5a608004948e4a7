"""Where each flag acts. One that is given where it cannot act is refused, and never ignored.

A new flag needs a place in `EVERYWHERE`, `PARTICIPANT` or `GROUP`. A flag that is listed for
the other level alone is accepted, so that one set of flags can serve both commands.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import fields
from operator import attrgetter
from pathlib import PurePath
from typing import Any, NamedTuple

from bids_spatial.errors import UsageError, combine
from bids_spatial.options import Options
from bids_spatial.options.commands import DEFAULTS, command_of
from bids_spatial.options.execution import Execution
from bids_spatial.options.fields import flag_name
from bids_spatial.smoothers import SMOOTHERS

Facts = Collection[str]
"""What a level found in its input (``task``, ``rest``, ``maps``, ``pet``, ``surface``), and at
the group level the analyses that will run. Names stand after their kind, as in ``task motor``."""


class Need(NamedTuple):
    """A condition under which a flag acts. The ``text`` follows "it needs"."""

    text: str
    is_met: Callable[[Options, Facts], object]


def _found(text: str, *any_of: str) -> Need:
    return Need(text, lambda _, facts: any(fact in facts for fact in any_of))


def _smoother(*any_of: str) -> Need:
    text = f"--smoother {' or '.join(any_of)}"
    return Need(text, lambda options, _: set(any_of) & set(options.smoothing.methods))


def _analysis(*any_of: str) -> Need:
    return _found(f"the analysis {' or '.join(any_of)}, which does not run here", *any_of)


def _with(name: str) -> Need:
    return Need(flag_name(name), lambda options, _: name in command_of(options))


def _without(name: str) -> Need:
    text = f"a command without {flag_name(name)}"
    return Need(text, lambda options, _: name not in command_of(options))


def _present(kind: str, names: Callable[[Options], Iterable[str]]) -> Need:
    """A selection may well lack a name that the command gives for the whole dataset."""

    def is_met(options: Options, facts: Facts) -> object:
        chosen = options.selection
        is_part = chosen.participant_label or chosen.session_label or chosen.task_id
        return is_part or all(f"{kind} {name}" in facts for name in names(options))

    return Need(f"each {kind} that it names to be in the data, spelled as there", is_met)


def _networks(kind: str) -> Need:
    text = f"{kind} among the --networks"
    return Need(text, lambda options, _: kind in (options.networks.networks or [kind]))


_TASK = _found("BOLD runs of a task", "task")
_REST = _found("resting-state runs", "rest")
_BOLD = _found("BOLD runs", "task", "rest")
_TESTED = _found("BOLD runs of a task, or first-level maps", "task", "maps")
_MAPS = _found("a task, first-level maps or PET; resting state has no maps", "task", "maps", "pet")
_PET = _found("PET scans in a pet/ folder, which it acts on as they are first read", "pet")
_UPTAKE = Need(
    "PET scans in a pet/ folder or a --maps-table. The participant level's results are used as "
    "they are",
    lambda options, facts: (
        "pet" in facts
        or (
            options.selection.maps_table
            and (options.analysis_level != "group" or options.group.group_input == "effect")
        )
    ),
)
_SURFACE = _found("CIFTI or GIFTI data, which --space chooses", "surface")
_SMOOTHER = Need("a --smoother", lambda options, _: options.smoothing.methods)
_SAMPLER = Need(
    "a --smoother other than gaussian",
    lambda options, _: set(options.smoothing.methods) - {"gaussian"},
)
_JOINT = _smoother(*(name for name, each in SMOOTHERS.items() if each.takes == "maps"))
_ONE_NOISE = _smoother("car", "bn", "laplace", "mcar", "samcar1", "samcar3", "mixed", "svc")
_FOCI, _LAPLACE = _smoother("foci"), _smoother("laplace")
_COMPCOR = Need(
    "--confounds acompcor, tcompcor or compcor",
    lambda options, _: any(name.endswith("compcor") for name in options.first_level.confounds),
)
_TIMING = Need(
    "seconds, as a --model and --hrf fir are taken as written",
    lambda options, _: (
        options.first_level.fits_timing or options.first_level.response_delay != "auto"
    ),
)
_TO_SMOOTH = Need(
    _MAPS.text, lambda options, facts: _MAPS.is_met(options, facts) or not options.smoothing.methods
)
_FOR_FOCI = Need(
    "a task or first-level maps for foci, since PET has no null at zero",
    lambda options, facts: (
        _TESTED.is_met(options, facts) or "foci" not in options.smoothing.methods
    ),
)
_FOR_ICA = Need(
    "resting-state runs for ica",
    lambda options, facts: "rest" in facts or "ica" not in options.networks.networks,
)
_ST, _MORAN, _BSPM = _analysis("st"), _analysis("moran"), _analysis("bspm")

EVERYWHERE = (*(item.name for item in fields(Execution)), "participant_label")
"""These serve ``--reports-only`` too."""

_SELECTION = (
    "session_label task_id space derivatives maps_table input_kind bids_filter_file "
    "bids_database_dir skip_bids_validation"
)

PARTICIPANT: Mapping[str, tuple[Need, ...]] = {
    f"{_SELECTION} skip_bad_subjects atlas mask": (),
    "mesh": (_SURFACE,),
    "pet_window": (_PET,),
    "pet_reference pet_reference_labels": (_UPTAKE,),
    "confounds high_pass fd_threshold dvars_threshold dummy_scans": (_BOLD,),
    "rest_task": (_BOLD, _present("task", attrgetter("first_level.rest_task"))),
    "compcor_components": (_BOLD, _COMPCOR),
    "f_contrast condition_column hrf fir_delays": (_TASK,),
    "ignore_conditions": (
        _TASK,
        _present("condition", attrgetter("first_level.ignore_conditions")),
    ),
    "modulator": (_TASK, _present("varying modulator", attrgetter("first_level.modulator"))),
    "slice_time_ref noise_model signal_scaling": (_TASK,),
    "response_delay": (_TASK, _TIMING),
    "contrast model activation_fdr lesion_mask": (_TESTED,),
    "anat": (_MAPS,),
    "rest_components rest_fwhm": (_REST,),
    "smoother": (_TO_SMOOTH, _FOR_FOCI),
    "smoother_chains smoother_burn_in smoother_sweeps": (_MAPS, _SAMPLER),
    "loss_k1 loss_k2 loss_t loss_quantile": (_TESTED, _SMOOTHER),
    "cwas_prior cwas_weight_sd": (_MAPS, _smoother("cwas")),
    "gaussian_fwhm": (_smoother("gaussian"),),
    "noise_variance": (_ONE_NOISE,),
    "joint_over": (_JOINT,),
    "coarse_acq": (_smoother("svc"),),
    "rh_lambda2_limit": (_smoother("rh"),),
    "laplace_potential laplace_strength laplace_width laplace_null_share": (_LAPLACE,),
    "laplace_active_sd": (_LAPLACE, _with("laplace_null_share")),
    "foci_radius foci_daughter_radius foci_daughters foci_spread foci_separation": (_FOCI,),
    "foci_hard_core foci_count_prior foci_mean_count foci_max_count foci_height_sd": (_FOCI,),
    "foci_prior_mask foci_noise": (_FOCI,),
    "foci_prior_share": (_FOCI, _with("foci_prior_mask")),
    "foci_inhibition": (_FOCI, _without("foci_hard_core")),
}
"""The names of some flags, and all that they need to act at the participant level."""

GROUP: Mapping[str, tuple[Need, ...]] = {
    f"{_SELECTION} contrast model analyses atlas group_mask": (),
    "mesh": (_SURFACE,),
    "pet_window": (_PET,),
    "pet_reference pet_reference_labels": (_UPTAKE,),
    "repeated_measure session_order group_input group_fwhm": (_MAPS,),
    "group_column covariates adjust": (_analysis("st", "bspm"),),
    "formula factors_table tests conjunction roi": (_ST,),
    "block_column time_column group_coverage": (_ST,),
    "st_estimator st_test st_interactions st_alternative st_permutations": (_ST,),
    "st_resampling st_cluster_p st_prior_df st_bootstrap": (_ST,),
    "networks": (_MORAN, _FOR_ICA),
    "network_image moran_shifts": (_MORAN,),
    "ward_clusters": (_MORAN, _networks("ward")),
    "ward_max_clusters": (_MORAN, _networks("ward"), _without("ward_clusters")),
    "ica_components": (_MORAN, _networks("ica"), _REST),
    "bspm_model bspm_sessions bspm_level": (_BSPM,),
    "bspm_folds bspm_cross_borders bspm_max_sweeps": (_BSPM, _without("bspm_model")),
}
"""The same for the group level."""

_OF_THE_INPUT = (*_SELECTION.split(), "skip_bad_subjects", "analyses")
_FITTING = Need("the results to be made again, which --reports-only does not do", lambda *_: False)


def needs_at(level: str) -> dict[str, tuple[Need, ...]]:
    """Give the needs of each flag that belongs to a level."""
    table = GROUP if level == "group" else PARTICIPANT
    return {name: needs for names, needs in table.items() for name in names.split()}


def idle_flags(options: Options, facts: Facts) -> dict[str, Need]:
    """Give each flag that was given but cannot act, with the first thing that it lacks."""
    idle = {}
    for name, needs in needs_at(options.analysis_level).items():
        # Flags that name the input say what the results are of, and change nothing in a report.
        is_late = options.execution.reports_only and name not in _OF_THE_INPUT
        unmet = [_FITTING] if is_late else [n for n in needs if not n.is_met(options, facts)]
        if name in options.given and unmet:
            idle[name] = unmet[0]
    return idle


def refuse_idle_flags(options: Options, facts: Facts, made_with: Iterable[Mapping] = ()) -> None:
    """Refuse the idle flags, but not those that have acted already.

    ``made_with`` gives the flags or settings of the results that the command builds on, and is
    read only if some flag is idle.
    """
    if not (idle := idle_flags(options, facts)):
        return
    values, earlier = DEFAULTS | command_of(options), list(made_with)
    by_need: dict[str, list[str]] = {}
    for name, need in idle.items():
        if not any(name in each and _is_same(values[name], each[name]) for each in earlier):
            by_need.setdefault(need.text, []).append(flag_name(name))
    problems = [
        UsageError(f"Leave out {', '.join(flags)}, which would have no effect. It needs {text}.")
        for text, flags in by_need.items()
    ]
    if problems:
        raise combine(problems)


def _is_same(given: Any, stored: Any) -> bool:
    """Settings keep only the name of a file."""
    if isinstance(given, list | tuple) and isinstance(stored, list | tuple):
        return len(given) == len(stored) and all(map(_is_same, given, stored))
    return given == stored or (isinstance(given, str) and PurePath(given).name == stored)
