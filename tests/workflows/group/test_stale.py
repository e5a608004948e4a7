"""The group level refuses stale results, and the command that it prints is the cure."""

import json
import os
import shlex
import shutil
from unittest.mock import patch

import numpy as np
import pytest

from bids_spatial.cli import main
from bids_spatial.derivatives import Tree, read_records, records, sources
from bids_spatial.workflows.participant import level as participant
from tests.support import tiny_study as tiny
from tests.support.pages import text_of

SUBJECTS = [f"0{number}" for number in range(1, 7)]
LAST = "sub-06_task-x"
FLAGS = ("--contrast", "aS=a - `b`", "--hrf", "spm")
QUICK = ("--analyses", "st", "--st-permutations", "19", "--st-bootstrap", "2", "--nprocs", "1")
SWAPPED = tiny.EVENTS.assign(trial_type=["b", "a"] * 4)


class Study(tiny.Study):
    def __init__(self, folder, capsys, scans=("task-x",)):
        stems = [f"sub-{label}_{scan}" for label in SUBJECTS for scan in scans]
        super().__init__(folder / "a study", *stems)
        self.capsys = capsys

    def command(self, level, *flags):
        """The exit code, and all that was said."""
        self.capsys.readouterr()
        code = main([self.root, self.out, level, *flags])
        return code, "".join(self.capsys.readouterr())

    def smooth(self, *flags):
        with patch("bids_spatial.workflows.command.run", participant.run):
            return self.command("participant", *FLAGS, "--nprocs", "1", "--smoother", *flags)[0]

    def serves(self, *flags):
        code, text = self.command("group", "--dry-run", *flags)
        assert code == 0, text
        return text

    def refuses(self, *flags):
        code, text = self.command("group", "--dry-run", *flags)
        assert code == 65 and "stale" in text, text
        return text

    def cure(self, *flags):
        """Run what the refusal prints, which must end it. Gives the refusal."""
        text = self.refuses(*flags)
        for words in printed(text, "participant"):
            with patch("bids_spatial.workflows.command.run", participant.run):
                assert main([*words, "--nprocs", "1"]) == 0, text
        self.serves(*flags)
        return text

    def remove(self, folder):
        for root in (self.root, self.prep):
            shutil.rmtree(root / folder)

    def edit_records(self, pattern, edit):
        for path in self.out.glob(f"{pattern}/log/*.json"):
            path.write_text(json.dumps(edit(json.loads(path.read_text()))))


def printed(text, level):
    lines = [shlex.split(line) for line in text.splitlines() if line.startswith("  bids-spatial ")]
    return [words[1:] for words in lines if words[3] == level]


def as_first_released(record):
    new = ("stamps", "unread", "command", "failed", "retired")
    old = {key: value for key, value in record.items() if key not in new}
    versions = {k: v for k, v in record["versions"].items() if k != "source"}
    versions["bids-spatial"] = "0.1.0"
    return old | {"format_version": 1, "versions": versions, "fingerprint": "other"}


@pytest.fixture
def study(tmp_path, capsys):
    made = Study(tmp_path, capsys)
    assert made.run(*FLAGS) == 0
    return made


@pytest.fixture
def hashed(monkeypatch):
    """The images of the input that are read for their hash."""
    paths, content_hash = [], sources._content_hash

    def spy(path, state):
        paths.extend([path] * ("prep" in path.parts and path.suffix == ".gz"))
        return content_hash(path, state)

    monkeypatch.setattr(sources, "_content_hash", spy)
    return paths


CHANGES = {
    "bold": lambda s: tiny.write_image(s.bold(LAST), tiny.series(99)),
    "events": lambda s: tiny.write_table(s.events(LAST), SWAPPED),
    "confounds": lambda s: tiny.write_table(s.confounds(LAST), tiny.motion(99)),
    "sidecar": lambda s: tiny.write_json(s.sidecar(LAST), {"RepetitionTime": 2, "StartTime": 1}),
    "sidecar added": lambda s: tiny.write_json(
        s.root / "sub-06" / f"{LAST}_bold.json", {"StartTime": 1}
    ),
    "mask": lambda s: tiny.write_image(s.mask(LAST), np.indices(tiny.SHAPE)[0] > 0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_changed_input_is_refused_until_the_printed_command_has_run(study, change):
    before = study.map("aS", start="sub-06")
    CHANGES[change](study)
    study.serves("--participant-label", *SUBJECTS[:5])
    (words,) = printed(study.cure(), "participant")
    assert words[3:] == [*FLAGS, "--smoother", "none", "--participant-label", "06"]
    assert not np.array_equal(study.map("aS", start="sub-06"), before)


def test_a_run_that_is_added_removed_or_repaired(tmp_path, capsys):
    study = Study(tmp_path, capsys, ["task-x_run-1"])
    assert study.run(*FLAGS) == 0
    run = "sub-01_task-x_run-2"
    study.add(run, 50)
    tiny.write_table(study.events(run), tiny.EVENTS[:0])
    assert "run-2" in study.cure()
    assert len(study.record("contrast").summary["runs_used"]) == 1
    tiny.write_table(study.events(run), tiny.EVENTS)
    study.cure()
    assert len(study.record("contrast").summary["runs_used"]) == 2
    study.bold(run).unlink()
    assert "has been removed" in study.cure()
    assert len(study.record("contrast").summary["runs_used"]) == 1


def test_unrelated_new_input_changes_nothing(study):
    study.add("sub-06_task-y")
    study.add("sub-07_task-x")
    other_space = study.bold(LAST).name.replace(tiny.SPACE, "space-T1w")
    shutil.copy(study.bold(LAST), study.path(other_space))
    tiny.write_image(study.path(f"{LAST}_bold.nii.gz", study.root), tiny.series())
    study.serves()


def test_images_are_read_only_when_their_stamp_differs(study, hashed):
    study.serves()
    assert study.run(*FLAGS) == 0 and hashed == []
    os.utime(study.bold(LAST), (1, 1))
    study.serves()
    assert hashed == [study.bold(LAST)]
    written = [path.stat().st_mtime_ns for path in study.files("*.nii.gz")]
    assert study.run(*FLAGS) == 0
    assert [path.stat().st_mtime_ns for path in study.files("*.nii.gz")] == written
    hashed.clear()
    study.serves()
    assert hashed == []


def test_a_fit_that_crashed(study):
    with patch("bids_spatial.workflows.participant.glm.load_series", side_effect=MemoryError):
        assert study.run(*FLAGS, "--noise-model", "ols", "--participant-label", "06") == 1
    assert study.run(*FLAGS, "--noise-model", "ols", "--participant-label", *SUBJECTS[:5]) == 0
    text = study.cure()
    assert "sub-06 failed" in text and "--noise-model ols" in text


def test_a_fit_that_was_refused_in_planning(study):
    flags = (*FLAGS, "--confounds", "absent", "--participant-label", "06")
    assert study.run(*flags, "--dry-run") != 0
    study.serves()
    assert study.run(*flags) != 0
    assert study.run("--contrast", "b", "--participant-label", "06") == 0
    assert "sub-06 failed" in study.cure("--contrast", "aS")


def test_the_failure_of_another_task_or_of_a_smoother_spares_a_map(study):
    study.add("sub-06_task-y")
    study.events("sub-06_task-y").unlink()
    assert study.run("--task-id", "y") != 0
    study.serves()
    assert study.smooth("svc", "--task-id", "x") != 0
    study.serves()


def test_a_withdrawn_subject_is_refused_and_can_be_left_out(study):
    study.remove("sub-06")
    assert study.run(*FLAGS) == 0
    text = study.refuses("--group-fwhm", "4")
    (words,) = printed(text, "group")
    assert "sub-06 is no longer in the input" in text and not printed(text, "participant")
    assert words[3:] == ["--group-fwhm", "4.0", "--participant-label", *SUBJECTS[:5]]
    assert main([*words, *QUICK]) == 0
    assert study.command("participant", "--reports-only", "--participant-label", "06")[0] == 0
    assert "sub-06 is no longer in the input" in text_of(study.out / "sub-06.html")
    assert study.files("sub-06*effect_statmap.nii.gz")


def test_a_removed_session_leaves_and_can_come_back(tmp_path, capsys):
    study = Study(tmp_path, capsys, ["ses-1_task-x", "ses-7_task-x"])
    flags = (*FLAGS, "--smoother", "gaussian", "--participant-label", "01", "--nprocs", "1")
    assert study.run(*FLAGS) == 0
    assert "of 2 maps" in study.command("participant", *flags)[1]
    files = study.files("*.nii.gz")
    study.remove("sub-01/ses-7")
    assert "ses-7 is no longer in the input" in study.cure()

    assert "of 2 maps" not in study.command("participant", *flags)[1]
    assert "ses-7" not in text_of(study.out / "sub-01.html")
    assert study.command("group", *QUICK)[0] == 0
    used = {uri for record in read_records(Tree(study.out)) for uri in record.sources}
    assert any("sub-02_ses-7" in uri for uri in used)
    assert not any("sub-01_ses-7" in uri for uri in used)
    assert study.files("*.nii.gz") == files

    study.add("sub-01_ses-7_task-x", 1)
    assert "of 2 maps" in study.command("participant", *flags)[1]
    assert "Left out" not in study.serves()


def test_a_relabelled_session(tmp_path, capsys):
    study = Study(tmp_path, capsys, ["ses-1_task-x"])
    assert study.run(*FLAGS) == 0
    study.remove("sub-01/ses-1")
    study.add("sub-01_ses-2_task-x")
    study.cure()
    assert {record.entities["ses"] for record in read_records(Tree(study.out), "01")} == {"2"}


def test_a_renamed_contrast_leaves_and_another_contrast_stays(study):
    assert study.command("group", *QUICK)[0] == 0
    assert study.run("--contrast", "further=b", "--hrf", "spm") == 0
    assert study.run("--contrast", "renamed=a - b", "--hrf", "spm") == 0
    code, text = study.command("group", *QUICK)
    assert code == 0 and "now named renamed" in text
    assert study.command("participant", "--reports-only", "--participant-label", "01")[0] == 0
    for page in ("sub-01.html", "group.html"):
        text = text_of(study.out / page)
        assert "further" in text and "renamed" in text and "contrast-aS" not in text
    assert len(study.files("*contrast-aS_stat-effect*.gz")) == 6


def test_the_findings_are_those_of_the_command(study):
    flags = ("--contrast", "further=b", "--smoother", "none", "--participant-label", "01")
    findings = study.command("participant", *flags)[1].partition("Findings")[2]
    assert "further" in findings and "aS" not in findings


@pytest.mark.parametrize("flags", [(), ("--contrast", "c")])
def test_a_renamed_condition_leaves(tmp_path, capsys, flags):
    study = Study(tmp_path, capsys)
    assert study.run() == 0
    for label in SUBJECTS:
        tiny.write_table(study.events(f"sub-{label}_task-x"), tiny.EVENTS.replace("a", "c"))
    assert not flags or study.run(*flags) == 0
    study.cure()
    current = read_records(Tree(study.out), "01")
    assert {record.entities.get("contrast") for record in current} == {None, "b", "c"}


def test_a_smoothed_map_is_made_again_with_the_latest_first_level(study):
    assert study.smooth("gaussian", "--gaussian-fwhm", "5") == 0
    assert study.run(*FLAGS, "--noise-model", "ols") == 0
    study.serves()
    text = study.cure("--group-input", "gaussian")
    assert "--noise-model ols" in text and "--gaussian-fwhm 5" in text
    CHANGES["events"](study)
    assert "events.tsv has changed" in study.cure("--group-input", "gaussian")


def test_resting_scans(tmp_path, capsys):
    study = Study(tmp_path, capsys, ["ses-1_task-rest", "ses-2_task-rest"])
    for path in study.root.rglob("*events.tsv"):
        path.unlink()
    assert study.run() == 0
    tiny.write_image(study.bold("sub-02_ses-1_task-rest"), tiny.series(99))
    study.remove("sub-03/ses-2")
    assert "sub-02" in study.cure()
    assert "ses-2 is no longer in the input" in study.serves()


@pytest.mark.parametrize("kind", ["pet", "maps"])
def test_pet_and_imported_maps(tmp_path, capsys, kind):
    study, rng = Study(tmp_path, capsys, []), np.random.default_rng(0)
    ending = "desc-preproc_pet" if kind == "pet" else "contrast-c_stat-effect_statmap"

    def write(label):
        name = f"sub-{label}_{tiny.SPACE}_{ending}.nii.gz"
        path = study.path(name, datatype="pet" if kind == "pet" else "func")
        tiny.write_image(path, rng.normal(9, size=tiny.SHAPE))

    for label in SUBJECTS:
        write(label)
    assert study.run() == 0
    write("06")
    assert "has changed" in study.cure()
    shutil.rmtree(study.prep / "sub-06")
    assert "sub-06 is no longer in the input" in study.refuses()


def test_a_subject_who_left_the_table_of_maps(tmp_path, capsys):
    study, rng = Study(tmp_path, capsys, []), np.random.default_rng(0)
    paths = [study.root / f"con{label}.nii" for label in SUBJECTS]
    for path in paths:
        tiny.write_image(path, rng.normal(size=tiny.SHAPE))
    rows = {"participant_id": SUBJECTS, "effect": paths}
    table = tiny.write_table(study.root / "maps.tsv", rows)
    assert study.run("--maps-table", table) == 0
    tiny.write_table(table, {key: values[:5] for key, values in rows.items()})
    text = study.refuses()
    (again,), (without,) = printed(text, "participant"), printed(text, "group")
    assert study.run(*again[3:]) == 0
    study.serves(*without[3:])


def test_results_of_other_code_are_made_again_and_never_mixed(study):
    def edited(record):
        return record | {"versions": record["versions"] | {"source": "x"}, "fingerprint": "x"}

    study.edit_records("sub-*", edited)
    study.serves()
    assert study.run(*FLAGS, "--participant-label", "01") == 0
    text = study.cure()
    assert "other code" in text and printed(text, "participant")[0][-5:] == SUBJECTS[1:]


def test_other_code_changes_the_fingerprints_of_steps_and_reports(study):
    flags = (*FLAGS, "--smoother", "none", "--participant-label", "01", "--nprocs", "1")
    paths = [study.out / "sub-01.html", *study.files("sub-01*effect_statmap.nii.gz")]

    def written():
        assert study.command("participant", *flags)[0] == 0
        return np.array([path.stat().st_mtime_ns for path in paths])

    first = written()
    assert (written() == first).all()
    with patch.dict(records.versions(), source="edited"):
        assert (written() != first).all()


def test_a_tree_of_an_older_release_serves_whole_and_can_be_brought_up_to_date(study):
    assert study.smooth("gaussian", "--gaussian-fwhm", "5") == 0
    settings = [study.record(step).settings for step in ("contrast", "gaussian")]
    study.edit_records("sub-*", as_first_released)
    study.serves("--group-input", "gaussian")
    CHANGES["events"](study)
    study.cure("--group-input", "gaussian")
    assert [study.record(step).settings for step in ("contrast", "gaussian")] == settings
    assert study.record("contrast").is_of_this_code


def test_a_failure_that_an_older_release_noted(study):
    study.edit_records("sub-*", as_first_released)
    note = {"step": "failure", "entities": {"sub": "06"}, "format_version": 1}
    tiny.write_json(study.out / "sub-06" / "log" / "sub-06_step-failure_record.json", note)
    assert "failed" in study.cure()


def _only_tables(study):
    study.root = study.root.with_name("tables")
    tiny.describe(study.root)
    tiny.write_table(study.root / "participants.tsv", {"participant_id": SUBJECTS})


def _dropped(study):
    study.bold(LAST).unlink()
    study.bold(LAST).symlink_to("../.git/annex/objects/absent")
    study.bold().write_text("/annex/objects/SHA256E-s1--0.nii.gz\n")


def _not_installed(study):
    shutil.rmtree(study.prep / "sub-06")
    (study.prep / "sub-06").mkdir()
    (study.prep / ".gitmodules").touch()


ABSENCES = {
    "no derivatives": lambda s: shutil.rmtree(s.prep),
    "no images": lambda s: [path.unlink() for path in s.prep.rglob("*.nii.gz")],
    "no subjects": lambda s: [s.remove(f"sub-{label}") for label in SUBJECTS],
    "only tables": lambda s: (s.remove("sub-06"), _only_tables(s)),
    "dropped": _dropped,
    "not installed": _not_installed,
}


@pytest.mark.parametrize("absence", ABSENCES)
def test_input_that_is_not_at_hand_is_not_withdrawn(study, absence):
    ABSENCES[absence](study)
    assert "subjects: 6" in study.serves()


def test_input_is_followed_to_another_place(study, tmp_path):
    mask = tiny.write_image(study.root / "mask.nii.gz", np.ones(tiny.SHAPE))
    assert study.run(*FLAGS, "--mask", mask) == 0
    moved = shutil.copytree(study.root, tmp_path / "mounted", copy_function=shutil.copy)
    study.root, study.prep = moved, moved / "derivatives" / "prep"
    study.serves()
    CHANGES["events"](study)
    assert str(moved / "mask.nii.gz") in study.cure()
    CHANGES["bold"](study)
    study.cure()


def test_reports_mark_stale_results_and_the_findings_leave_them_out(study):
    assert "Findings" in study.command("group", *QUICK)[1]
    assert "are stale" not in text_of(study.out / "group.html")
    CHANGES["events"](study)
    for level, page in (("participant", "sub-06.html"), ("group", "group.html")):
        code, text = study.command(level, "--reports-only", "--participant-label", "06")
        assert code == 0 and "Findings" not in text
        assert f"stale: {LAST}_events.tsv has changed" in text_of(study.out / page)
    study.cure()
    assert study.command("group", "--reports-only")[0] == 0
    assert "are stale" in text_of(study.out / "group.html")
    assert study.command("group", *QUICK)[0] == 0
    assert "are stale" not in text_of(study.out / "group.html")


def test_an_older_releases_cutoff_is_not_repeated_beside_cosines(study):
    cosine = np.cos(np.linspace(0, np.pi, tiny.VOLUMES))
    for path in study.prep.rglob("*_timeseries.tsv"):
        tiny.write_table(path, tiny.motion().assign(cosine00=cosine))
    assert study.run(*FLAGS, "--confounds", "motion", "cosine") == 0
    study.edit_records("sub-*", as_first_released)
    CHANGES["events"](study)
    assert "--high-pass" not in study.cure()
