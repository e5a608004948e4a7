"""Fixtures that the tests of several packages use."""

import pytest

from bids_spatial import fit_bspm
from bids_spatial.cli import main
from bids_spatial.simulate import simulate_maps
from bids_spatial.workflows.runtime.console import take_warnings
from tests.support.paired_studies import compact_regions, pet_like
from tests.support.tiny_study import Study


@pytest.fixture
def study(tmp_path):
    """One subject with one run."""
    return Study(tmp_path, "sub-01_task-x")


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The z map that `study` gives if it is left as it is."""
    return Study(tmp_path_factory.mktemp("clean"), "sub-01_task-x").fit()


@pytest.fixture
def refused(capsys):
    """Run a study that must be refused with this code, before anything is written."""

    def run(study, code, *flags):
        capsys.readouterr()
        assert study.run(*flags) == code
        message = capsys.readouterr().err
        assert message.count("error:") == 1 and "Traceback" not in message
        assert not study.out.exists()
        return message

    return run


@pytest.fixture(scope="session")
def maps(tmp_path_factory):
    """First-level maps of eight subjects."""
    return simulate_maps(tmp_path_factory.mktemp("maps") / "study", size="tiny", subjects=8).folder


@pytest.fixture(scope="session")
def one_job(maps, tmp_path_factory):
    """Their participant level, from one undisturbed job on one CPU."""
    folder = tmp_path_factory.mktemp("one") / "out"
    assert main([maps, folder, "participant", "--nprocs", "1"]) == 0
    return folder


@pytest.fixture(scope="session")
def pet():
    """100 subjects, of whom `pet_model` has seen the first 30."""
    return pet_like(*compact_regions((12, 12, 10), 6), subjects=100)


@pytest.fixture(scope="session")
def pet_model(pet):
    return fit_bspm(pet.maps[:30], pet.mask, pet.regions, pet.covariates[:30], voxel_size=3)


@pytest.fixture(autouse=True)
def no_held_warnings():
    """A test that calls below the command leaves warnings, which the next one would print."""
    take_warnings()
