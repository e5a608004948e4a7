import json
import shlex

import boutiques
import pytest

from bids_spatial.cli.parser import parse


@pytest.fixture(params=["--boutiques", "--bids-exec-spec"])
def descriptor(request, tmp_path, capsys):
    with pytest.raises(SystemExit):
        parse([request.param])
    path = tmp_path / "descriptor.json"
    path.write_text(capsys.readouterr().out)
    return str(path)


def test_bosh_accepts_the_descriptor(descriptor):
    assert boutiques.bosh(["validate", descriptor]) in (None, "OK")


def test_an_invocation_comes_back_as_the_same_options(descriptor, tmp_path):
    invocation = {
        "bids_dir": str(tmp_path),
        "output_dir": "my results",
        "analysis_level": "group",
        "contrast": ["faces=face - house", "b=b"],
        "random_seed": 7,
        "dry_run": True,
    }
    simulated = boutiques.bosh(["exec", "simulate", descriptor, "-i", json.dumps(invocation)])
    program, *arguments = shlex.split(simulated.shell_command)
    typed = [str(tmp_path), "my results", "group", "--contrast", "faces=face - house", "b=b"]
    assert program == "bids-spatial"
    assert parse(arguments) == parse([*typed, "--random-seed", "7", "--dry-run"])
