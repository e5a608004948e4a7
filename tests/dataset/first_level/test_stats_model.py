import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor
from numpy.testing import assert_allclose

from tests.support.tiny_study import (
    EVENTS,
    SHAPE,
    SPACE,
    Study,
    motion,
    write_image,
    write_json,
    write_table,
)

FACTOR = {"Name": "Factor", "Input": ["trial_type"]}
CONVOLVE = {"Name": "Convolve", "Input": ["trial_type.*"], "Model": "glover"}
X = ["trial_type.a", "trial_type.b", "trans_*", "rot_*", 1]
DIFFERENCE = {"Name": "d", "ConditionList": X[:2], "Weights": ["1/2", -0.5], "Test": "t"}


def write_model(study, instructions=(FACTOR, CONVOLVE), model=None, more=(), **node):
    run = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "subject"],
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": instructions},
        "Model": {
            "Type": "glm",
            "X": X,
            "Options": {"HighPassFilterCutoffHz": 0.01},
            **(model or {}),
        },
        "Contrasts": [DIFFERENCE],
        **node,
    }
    content = {"Name": "m", "BIDSModelVersion": "1.0.0", "Input": {"task": ["x"]}}
    path = study.root / "models" / "model-m_smdl.json"
    return "--model", write_json(path, {**content, "Nodes": [run, *more]})


def test_a_model_equals_the_same_design_by_flags(study, clean):
    expected = study.fit("--contrast", "e=(a-b)/2", contrast="e", stat="effect")
    study.add("sub-01_task-other")
    flags = write_model(study, DummyContrasts={"Test": "t"})
    assert_allclose(study.fit(*flags, contrast="d", stat="effect"), expected, 1e-5)
    assert_allclose(study.map("trialTypeA"), clean, 1e-5)
    assert not study.files("*task-other*")


def test_a_cutoff_is_never_overridden(study, capsys):
    assert study.run(*write_model(study), "--high-pass", "0.02") != 0
    assert "Leave out --high-pass" in capsys.readouterr().err
    volumes = len(motion()["trans_x"])
    cosine = np.cos(np.pi * (np.arange(volumes) + 0.5) / volumes)
    write_table(study.confounds(), {"cosine00": cosine})
    flags = write_model(study, model={"X": [*X[:2], "cosine00", 1], "Options": {}})
    assert study.run(*flags, "--high-pass", "0.05") == 65
    assert "in place of the high-pass cutoff" in capsys.readouterr().err
    assert study.run(*flags, "--high-pass", "0.002") == 0


def test_transformations_give_modulators_and_derivatives(study):
    write_table(study.events(), EVENTS.assign(rt=[1, 4, 2, 2, 7, 3, 3, 9]))
    study.fit("--modulator", "a:rt", "--hrf", "spm + derivative")
    expected = study.design()
    instructions = [
        {"Name": "Filter", "Input": "rt", "By": "trial_type", "Query": "trial_type == 'a'"},
        {"Name": "Scale", "Input": ["rt"], "Demean": True, "Rescale": False},
        FACTOR,
        {"Name": "Convolve", "Input": ["trial_type.*", "rt"], "Derivative": True},
    ]
    assert study.run(*write_model(study, instructions, {"X": ["trial_type.*", "rt", 1]})) == 0
    design = study.design()
    assert_allclose(design["rt"], expected["a_x_rt"])
    assert_allclose(design["trial_type.b_derivative"], expected["b_derivative"])
    assert "rt_derivative" not in design and "trans_x" not in design


def test_a_run_may_lack_a_level_of_a_factor(tmp_path):
    study = Study(tmp_path, "sub-01_task-x_run-1", "sub-01_task-x_run-2")
    write_table(study.events("sub-01_task-x_run-2"), EVENTS[::2])
    hrf = {"HRF": {"Variables": X[:2], "Model": "DoubleGamma"}}
    assert study.run(*write_model(study, [FACTOR], hrf)) == 0
    assert len(study.record("contrast").summary["runs_left_out"]) == 1


def test_what_is_passed_over_is_named(study, capsys):
    more = [{"Level": "Dataset", "Name": "everyone"}]
    assert study.run(*write_model(study, more=more, GroupBy=["subject"])) == 0
    messages = capsys.readouterr().err
    assert "'everyone'" not in messages and "GroupBy lacks run" in messages


def test_what_would_change_the_design_is_refused_at_once(study, refused):
    instructions = [
        {"Name": "Lag", "Input": "trans_x"},
        {"Name": "Filter", "Input": "rt", "Query": "rt.abs() > 1"},
        {**CONVOLVE, "Model": "gamma"},
    ]
    flags = write_model(study, instructions, {"Formula": "y ~ a", "Options": {"Aggregate": "pca"}})
    message = refused(study, 65, *flags)
    assert all(word in message for word in ("Lag", "Query", "gamma", "Formula", "Aggregate"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": {"X": [*X, "tranz_x"]}}, "names tranz_x"),
        ({"model": {"X": ["trial_type"]}, "instructions": []}, "Apply Factor"),
        ({"Contrasts": [{"Name": "d"}]}, "'Weights' is missing"),
        ({"Contrasts": []}, "no contrast"),
        ({"instructions": [{**FACTOR, "Colour": "red"}]}, "Factor of trial_type fails"),
    ],
)
def test_faulty_models(study, refused, change, words):
    assert words in refused(study, 65, *write_model(study, **change))


def test_flags_may_not_contradict_the_model(study, refused):
    assert "leave out --contrast" in refused(study, 2, *write_model(study), "--contrast", "x=a")


def test_a_filter_keeps_its_trials_where_the_input_has_gaps(study):
    write_table(study.events(), EVENTS.assign(rt=[None, 1, 2, None, 3, 4, None, 5]))
    by_type = {"Name": "Filter", "Input": "rt", "By": "trial_type", "Query": " trial_type == 'a'"}
    steps = [{**by_type, "Output": "a_rt"}, {**CONVOLVE, "Input": "a_rt"}]
    flags = write_model(study, steps, {"X": ["a_rt", 1]}, Contrasts=[], DummyContrasts={})
    assert study.run(*flags) == 0
    events = [EVENTS.onset[[2, 4]], [5, 5], [2, 3]]
    expected = compute_regressor(np.array(events), "glover", 2.0 * np.arange(60))[0][:, 0]
    assert_allclose(study.design()["a_rt"], expected, atol=1e-5)


def test_models_as_the_zoo_writes_them(study):
    """No Factor, a response with its derivative by name, a Mask, and the older Conditions."""
    expected = study.fit("--hrf", "spm+derivative")
    model = {
        "HRF": {"Variables": X[:2], "Model": "spm + derivative"},
        "Options": {"HighPassFilterCutoffHz": 0.01, "Mask": {"desc": ["brain"]}},
    }
    dummies = {"Conditions": X[:1], "Test": "T"}
    flags = write_model(study, [], model, GroupBy=["run"], DummyContrasts=dummies)
    assert_allclose(study.fit(*flags, contrast="trialTypeA"), expected, 1e-5)
    assert not study.files("*trialTypeB*")


def test_levels_may_be_named_by_equality(study, clean):
    write_table(study.events(), EVENTS.assign(repeat=1))
    steps = [
        {"Name": "AND", "Input": [f"trial_type=={name}", "repeat==1"], "output": [name]}
        for name in "ab"
    ]
    model = {"X": ["a", "b", *X[2:]]}
    steps.append({**CONVOLVE, "Input": ["a", "b"]})
    flags = write_model(study, steps, model, Contrasts=[], DummyContrasts={})
    assert_allclose(study.fit(*flags), clean, 1e-5)


def test_a_models_events_are_checked_as_the_flags_are(study, refused):
    write_table(study.events(), EVENTS.assign(duration=500))
    assert "milliseconds" in refused(study, 65, *write_model(study))


def test_a_confound_that_one_run_lacks_is_named(tmp_path, capsys):
    study = Study(tmp_path, "sub-01_task-x_run-1", "sub-01_task-x_run-2")
    write_table(study.confounds("sub-01_task-x_run-1"), motion().assign(csf=motion(5).rot_x))
    assert study.run(*write_model(study, model={"X": [*X, "csf"]})) == 0
    assert "is fitted without csf" in capsys.readouterr().err


def test_aggregate_none_is_the_default(study):
    flags = write_model(study, model={"Options": {"Aggregate": "none"}})
    assert study.run(*flags, "--dry-run") == 0


def test_a_level_that_is_spelled_two_ways_is_refused(study, refused):
    write_table(study.events(), EVENTS.assign(trial_type=["a", "b", "A", "b"] * 2))
    assert "spell them alike" in refused(study, 65, *write_model(study))


@pytest.mark.parametrize(
    ("entities", "name", "outside"),
    [
        ({"label": ["GM"], "suffix": ["probseg"]}, "label-GM_probseg", 0.2),
        ({"desc": "cortex"}, "desc-cortex_mask", 0),
    ],
)
def test_the_models_mask_is_used(study, refused, entities, name, outside):
    flags = write_model(study, model={"Options": {"Mask": entities}})
    assert "Options.Mask asks for" in refused(study, 66, *flags)
    inside = np.indices(SHAPE)[0] < 3
    write_image(study.path(f"sub-01_{name}.nii.gz", datatype="anat"), ~inside)  # in T1w space
    path = study.path(f"sub-01_{SPACE}_{name}.nii.gz", datatype="anat")
    write_image(path, np.where(inside, 1, outside))
    np.testing.assert_array_equal(study.fit(*flags, contrast="d") != 0, inside)


def test_a_flag_that_the_model_overrides_is_refused_even_at_its_default(study, refused):
    assert "leave out --hrf" in refused(study, 2, *write_model(study), "--hrf", "glover")
