"""The ``moran`` analysis of a task's maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bids_spatial.api.maps import Maps
from bids_spatial.api.network_sets import NetworkSet
from bids_spatial.api.network_tests import TaskMaps
from bids_spatial.dataset.atlases.atlas import find_atlas
from bids_spatial.derivatives.outputs.networks import Summary
from bids_spatial.entities import Entities
from bids_spatial.options import Options
from bids_spatial.workflows.group.load import Loader
from bids_spatial.workflows.group.networks import analysis
from bids_spatial.workflows.group.plan import StudyPlan
from bids_spatial.workflows.group.study import Outline
from bids_spatial.workflows.runtime.context import Context


@dataclass(frozen=True)
class _Contrasts(Sequence[Maps]):
    """The maps of a task's studies, each read when it is indexed."""

    plans: Sequence[StudyPlan]
    loader: Loader

    def __len__(self) -> int:
        return len(self.plans)

    def __getitem__(self, index: Any) -> Any:
        return self.loader.load(self.plans[index]).maps


def skip_reason(studies: Sequence[Outline], options: Options) -> str | None:
    """Say why no set of networks can be tested on these studies of one task, if none can."""
    analysis.image_sources(options.networks)
    first, *others = (study.domain.grid for study in studies)
    if not all(map(first.matches, others)):
        return "the task's contrasts are on different grids; choose some with --contrast"
    subjects = {subject for study in studies for subject in study.design.subjects}
    reasons = analysis.skip_reasons(options, len(subjects), resting=False).values()
    return None if None in reasons else "; ".join(map(str, reasons))


def run(plans: Sequence[StudyPlan], loader: Loader, entities: Entities, context: Context) -> None:
    """Test each set of networks on the task's conditions, one by one and pooled."""
    options, own, studies = context.options, context.options.networks, [p.outline for p in plans]
    first = loader.load(plans[0])
    regions, domain = first.regions, first.domain
    del first  # so that only one study is ever in memory
    task = TaskMaps(_Contrasts(plans, loader), context.seed)
    sources = [*(path for study in studies for path in study.sources), *analysis.image_sources(own)]
    settings = {**own.group_settings(), "studies": [study.settings for study in studies]}
    step = context.step("moran", entities, sources, settings)
    if step.is_current():
        return

    def build(kind: str) -> NetworkSet:
        if kind == "ward":
            return task.learn(own.ward_clusters, own.ward_max_clusters)
        shared = regions.subset(domain.positions_in(task.masker.domain) >= 0)
        return analysis.atlas_networks(shared, find_atlas(options.group.atlas, task.masker.space))

    with step:
        wanted = analysis.skip_reasons(options, len(task.held_out), resting=False)
        ready, left_out = analysis.prepare(step, wanted, build, task.masker, options)
        features = [feature for study in studies for feature in _features(study)]
        summary = Summary(left_out, analysis.write(step, task.test(ready), features, task.masker))
        step.summarise(summary)
    analysis.skip_if_empty(step, summary)


def _features(study: Outline) -> list[tuple[str, str | None]]:
    """Give the condition and the session of each of a subject's maps."""
    own, design = study.entities, study.design
    cells = [{"session": level} for level in design.sessions]
    cells = cells if design.factors is None else design.factors.to_dict("records")  # type: ignore[assignment]
    usual = own.get("contrast") or own.get("trc") or own.get("task", "map")
    return [
        (
            "_".join(cell[name] for name in ("task", "contrast") if name in cell) or usual,
            cell.get("session", own.get("ses")) or None,
        )
        for cell in cells
    ]
