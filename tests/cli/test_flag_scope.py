"""Every flag that is given acts, or is refused."""

from dataclasses import replace

import numpy as np
import pytest

from bids_spatial.cli import main
from bids_spatial.cli.parser import parse
from bids_spatial.errors import UsageError
from bids_spatial.models.smoothing.fitting import has_setting
from bids_spatial.options.commands import DEFAULTS
from bids_spatial.options.fields import flag_name
from bids_spatial.options.scope import EVERYWHERE, idle_flags, needs_at, refuse_idle_flags
from bids_spatial.smoothers import SMOOTHERS
from tests.support.group_studies import SUBJECTS, Maps
from tests.support.tiny_study import SHAPE, SPACE, Study, write_image, write_json, write_table

LEVELS = ("participant", "group")
FACTS = {"task", "rest", "maps", "pet", "surface", "st", "moran", "bspm"}
SWITCHES = ["--smoother", *SMOOTHERS, "--confounds", "compcor", "--laplace-null-share=.5"]
SWITCHES += ["--foci-prior-mask=x"]


def given(name, level, *flags):
    return replace(parse(["in", "out", level, *flags]), given=frozenset([name]))


def test_every_flag_says_where_it_acts():
    placed = {*EVERYWHERE, *needs_at("participant"), *needs_at("group")}
    assert placed == set(DEFAULTS), "give each flag a place in options/scope.py"


@pytest.mark.parametrize("level", LEVELS)
def test_every_flag_is_accepted_where_it_acts_and_refused_where_it_cannot(level):
    for name in DEFAULTS:
        refuse_idle_flags(given(name, level, *SWITCHES), FACTS)
        if needs_at(level).get(name):
            with pytest.raises(UsageError, match=f"Leave out {flag_name(name)}, .* It needs"):
                refuse_idle_flags(given(name, level), ())
        else:  # it always acts, or is of the other level
            refuse_idle_flags(given(name, level), ())


@pytest.mark.parametrize("method", SMOOTHERS)
def test_a_smoothers_flags_act_where_it_has_the_setting(method):
    for name in DEFAULTS:
        owner, _, setting = name.partition("_")
        if owner in SMOOTHERS or name == "noise_variance":
            options = given(name, "participant", "--smoother", method, *SWITCHES[-2:])
            acts = owner == method if owner in SMOOTHERS else has_setting(method, name)
            assert bool(idle_flags(options, FACTS)) != acts, (name, setting)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path, "sub-01_task-x")


def add_pet(study, subject="01"):
    path = study.path(f"sub-{subject}_trc-fdg_{SPACE}_desc-preproc_pet.nii.gz", datatype="pet")
    write_image(path, 10 + np.random.default_rng(int(subject)).random(SHAPE))
    write_json(path.with_name(path.name.replace(".nii.gz", ".json")), {"Units": "Bq/mL"})


@pytest.mark.parametrize(
    ("flags", "need"),
    [
        (["--gaussian-fwhm=6"], "--smoother gaussian"),  # typed, although it is the default
        (["--loss-k1=5"], "a --smoother"),
        (["--pet-reference=global"], "PET scans"),
        (["--rest-fwhm=4"], "resting-state runs"),
        (["--compcor-components=3"], "--confounds acompcor"),
        (["--ignore-conditions", "b", "fixaton"], "each condition"),
        (["--modulator=a:duration"], "each varying modulator"),
        (["--rest-task=movie"], "each task"),
    ],
)
def test_the_participant_level_refuses_before_it_writes(study, capsys, flags, need):
    assert study.run(*flags) == 2
    assert f"It needs {need}" in capsys.readouterr().err
    assert not study.out.exists()


def test_a_lesion_is_refused_with_pet_alone(tmp_path, capsys):
    add_pet(study := Study(tmp_path))
    lesion = write_image(tmp_path / "lesion.nii.gz", np.pad(np.ones((3, 2, 1)), 1))
    assert study.run("--lesion-mask", lesion) == 2
    assert "Leave out --lesion-mask" in capsys.readouterr().err


def test_one_subjects_job_may_lack_the_data_that_others_have(study):
    assert study.run("--participant-label=01", "--pet-reference=global", "--dry-run") == 2
    add_pet(study, "02")
    assert study.run("--participant-label=01", "--pet-reference=global", "--dry-run") == 0


def test_flags_of_the_other_level_are_accepted(study, tmp_path):
    assert study.run("--covariates=age", "--st-permutations=99", "--dry-run") == 0
    assert main(Maps(tmp_path).command("--hrf=spm", "--gaussian-fwhm=4", "--dry-run")) == 0


def test_reports_only_accepts_just_the_flags_that_made_the_results(study, tmp_path, capsys):
    assert study.run("--hrf=spm") == 0
    command = [study.root, study.out, "participant", "--reports-only", "--dry-run"]
    assert main([*command, "--hrf=spm", "--smoother=none", "--noise-model=arp"]) == 0
    for flag in ("--hrf=glover", "--activation-fdr=0.01", f"--lesion-mask={tmp_path}/x.nii"):
        assert main([*command, flag]) == 2
        assert "which --reports-only does not do" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        ["--analyses=moran", "--st-permutations=99"],
        ["--analyses=st", "--moran-shifts=99"],
        ["--session-label=1", "--bspm-folds=3"],  # one session, so nothing is predicted
        ["--networks=atlas", "--ward-clusters=3"],
        ["--ica-components=5"],
        ["--networks=ward", "--networks=ica"],
    ],
)
def test_flags_of_an_analysis_that_does_not_run_are_refused(tmp_path, capsys, flags):
    maps = Maps(tmp_path)
    assert main(maps.command(*flags)) == 2
    assert f"Leave out {flags[-1].partition('=')[0]}," in capsys.readouterr().err
    assert not maps.out.exists()


def test_a_pet_reference_is_refused_where_the_maps_were_made_without_it(tmp_path, capsys):
    study = Study(tmp_path)
    for subject in SUBJECTS:
        add_pet(study, subject)
    group = [study.root, study.out, "group", "--dry-run", "--pet-reference=global"]
    assert main(group) == 0
    assert study.run() == 0
    assert main(group) == 2
    assert "Leave out --pet-reference" in capsys.readouterr().err
    assert study.run("--pet-reference=global") == 0
    assert main(group) == 0


@pytest.mark.parametrize("level", LEVELS)
def test_a_pet_reference_is_refused_with_a_table_of_signed_maps(tmp_path, capsys, level):
    maps = Maps(tmp_path)
    rows = {"participant_id": SUBJECTS, "effect": [maps.path(each) for each in SUBJECTS]}
    table = write_table(tmp_path / "maps.tsv", rows)
    assert main(maps.command("--maps-table", table, "--pet-reference=global", level=level)) == 65
    assert "holds a difference or a statistic" in capsys.readouterr().err
