"""One command from start to end: a level, then its reports."""

import logging
from importlib import import_module

import joblib
from threadpoolctl import threadpool_limits

from bids_spatial.derivatives import Tree
from bids_spatial.derivatives.crashes import explain_crash
from bids_spatial.errors import UserError
from bids_spatial.options import Options
from bids_spatial.workflows.runtime.console import show_messages
from bids_spatial.workflows.runtime.parallel import reusing_processes

logger = logging.getLogger(__name__)


def run(options: Options) -> int:
    """Run the chosen level, and give the exit code. A user's mistake is raised."""
    show_messages(options.execution.verbose)
    try:
        with reusing_processes():
            return _run_parts(options)
    except UserError:
        raise
    except Exception as error:
        logger.error("%s", explain_crash(Tree(options.output_dir), options.analysis_level, error))
        return 1


def _run_parts(options: Options) -> int:
    """Reports follow even if some subjects or analyses failed; the first failure gives the code."""
    execution = options.execution
    level = f"{options.analysis_level}.level"
    parts = [level, "reports"]
    if execution.reports_only or execution.dry_run:
        parts = ["reports" if execution.reports_only else level]
    code = 0
    for part in parts:
        workflow = import_module(f"bids_spatial.workflows.{part}")
        with threadpool_limits(execution.nprocs or joblib.cpu_count()):
            own = workflow.run(options)
        code = code or own
    return code
