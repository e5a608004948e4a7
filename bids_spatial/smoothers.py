"""The table of smoothers. It imports nothing heavy, since the command line reads it too.

To add one, write ``models/smoothing/<name>.py`` with ``fit(problem, **settings)``, and give it
a line here. A flag ``--<name>-<setting>`` reaches it as ``setting``.
"""

from typing import Literal, NamedTuple


class Smoother(NamedTuple):
    """One line of the table.

    Attributes
    ----------
    title : its name in reports
    citation : its key in the bibliography
    takes : one ``map``, several ``maps`` of a subject, or two ``resolutions`` of one map
    needs_residuals : whether it fits its noise to first-level residuals
    own_workflow : whether ``workflows/participant/smoothing/<name>.py`` runs it
    """

    title: str
    citation: str | None = None
    takes: Literal["map", "maps", "resolutions"] = "map"
    needs_residuals: bool = False
    own_workflow: bool = False


SMOOTHERS = {
    "cwas": Smoother("CWAS", "liu2016"),
    "gaussian": Smoother("Gaussian"),
    "car": Smoother("CAR", "liu2016"),
    "bn": Smoother("BN", "liu2016"),
    "rh": Smoother("RH", "liu2016"),
    "laplace": Smoother("Laplace", "liu2016"),
    "foci": Smoother("Foci", "taskinen2001", needs_residuals=True, own_workflow=True),
    "mcar": Smoother("MCAR", "liu2016", "maps"),
    "samcar1": Smoother("SAMCAR I", "liu2016", "maps"),
    "samcar2": Smoother("SAMCAR II", "liu2016", "maps"),
    "samcar3": Smoother("SAMCAR III", "liu2016", "maps"),
    "mixed": Smoother("Mixed", "liu2016", "maps"),
    "svc": Smoother("SVC", "liu2016", "resolutions"),
}
