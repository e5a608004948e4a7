"""What every step of a workflow is handed."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from bids_spatial.derivatives import Step, Tree
from bids_spatial.entities import Entities
from bids_spatial.options import Options
from bids_spatial.options.commands import command_of
from bids_spatial.tasks import Mapper, Progress
from bids_spatial.workflows.runtime.console import step_progress
from bids_spatial.workflows.runtime.parallel import Workers

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Context:
    """The options, the output tree and the workers of one command. It pickles.

    Attributes
    ----------
    done : the keys of the records that this process has written, or has found to be up to date
    """

    options: Options
    tree: Tree
    workers: Workers
    done: set[str] = field(default_factory=set)

    @classmethod
    def from_options(cls, options: Options) -> "Context":
        """Set up a run. Nothing is written until a step does so."""
        tree = Tree(options.output_dir, raw=options.bids_dir)
        return cls(options, tree, Workers.from_options(options.execution))

    @property
    def seed(self) -> int:
        """The seed of every random draw."""
        return self.options.execution.random_seed

    @property
    def command(self) -> dict[str, Any] | None:
        """The flags that a subject's records keep, so that the group level can repeat them."""
        return command_of(self.options) if self.options.analysis_level == "participant" else None

    @property
    def threads(self) -> int:
        """How many threads a model may use."""
        return self.workers.cpus

    def step(
        self,
        name: str,
        entities: Entities,
        sources: Iterable[Path] = (),
        settings: Mapping[str, Any] | None = None,
    ) -> Step:
        """Prepare a step that writes to the tree."""
        return Step(
            self.tree,
            name,
            entities,
            sources=sources,
            settings=settings,
            seed=self.seed,
            command=self.command,
            done=self.done,
        )

    def progress(self, title: str) -> AbstractContextManager[Progress]:
        """Show how far a step has come, beside the level's progress bar."""
        return step_progress(title)

    def mapper(self, job_megabytes: float = 0) -> Mapper:
        """Give the ``mapper`` for a model's folds or permutation blocks.

        Locally these run on threads, which share the data; with a scheduler, on its workers.
        """
        return partial(self.workers.map_blocks, job_megabytes=job_megabytes)

    def map_jobs(
        self,
        function: Callable[[Item, "Context"], Result],
        items: Iterable[Item],
        job_megabytes: float,
        lost: Callable[[Item], Result],
        finished: Callable[[Result], object],
    ) -> list[Result]:
        """Call ``function(item, context)`` for each subject or the like, in order.

        Jobs run in processes of their own, each with its share of the CPUs. A job that cannot
        fit in ``--mem`` is refused before any starts. ``lost(item)`` stands in for a job
        whose worker is killed again and again. Each result goes to ``finished`` as it comes.
        """
        job = partial(_run_job, function, self)
        return self.workers.map_jobs(job, list(items), job_megabytes, lost, finished)

    def in_background(
        self, function: Callable[[Item, "Context"], Result], items: Iterable[Item]
    ) -> AbstractContextManager[Iterator[Result]]:
        """As `Workers.in_background`, for ``function(item, context)``."""
        return self.workers.in_background(partial(_run_job, function, self), list(items))


def _run_job(
    function: Callable[[Item, Context], Result], context: Context, item: Item, workers: Workers
) -> Result:
    return function(item, replace(context, workers=workers))
