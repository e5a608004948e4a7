"""The version of a small repository that is built as the project is."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[2]
FILES = (".git_archival.txt", ".gitattributes", "README.md", "pyproject.toml")
SHOW = "import bids_spatial._version as v; print(v.__version__, v.source_digest())"

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="needs git")


def run(folder, *command, **variables):
    own = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    own |= {"PYTHONDONTWRITEBYTECODE": "1", **variables}
    done = subprocess.run(command, cwd=folder, env=own, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def commit(folder):
    run(folder, "git", "add", "--all")
    author = ["-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    run(folder, "git", *author, "commit", "--allow-empty", "--message", "Change")


def identity(folder):
    return run(folder, sys.executable, "-c", SHOW, PYTHONPATH=str(folder)).split()


def build(folder, target, **variables):
    run(folder, sys.executable, "-m", "hatchling", "build", "--target", target, **variables)
    return next((folder / "dist").glob("*.whl" if target == "wheel" else "*.tar.gz"))


def installed(folder, **variables):
    """The version and the digest that a wheel built in the folder reports."""
    with zipfile.ZipFile(build(folder, "wheel", **variables)) as wheel:
        wheel.extractall(folder / "site")
    return identity(folder / "site")


@pytest.fixture
def repository(tmp_path):
    folder = tmp_path / "repository"
    for name in (*FILES, "bids_spatial/_version.py", "boilerplate/software.txt"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    (folder / "bids_spatial" / "__init__.py").touch()
    run(folder, "git", "init")
    commit(folder)
    return folder


def test_every_commit_and_every_edit_has_its_own_version(repository):
    seen = [identity(repository)]
    commit(repository)
    seen.append(identity(repository))
    for name in ("bids_spatial/__init__.py", "boilerplate/software.txt"):
        (repository / name).write_text("# edited")
        seen.append(identity(repository))
    versions, digests = zip(*seen, strict=True)
    assert len(set(versions)) == 4 and len(set(digests)) == 3
    assert all(Version(each) > Version("0.1.0") for each in versions)
    assert run(repository, "git", "rev-parse", "HEAD")[:9] in versions[1]


def test_a_tag_names_a_release(repository):
    run(repository, "git", "tag", "v0.7.1")
    assert identity(repository)[0] == "0.7.1"


def test_wheels_archives_and_shallow_clones_keep_the_version(repository, tmp_path):
    commit(repository)
    expected = identity(repository)
    run(tmp_path, "git", "clone", "--depth=1", repository.as_uri(), "shallow")
    run(repository, "git", "archive", "--output", tmp_path / "archive.zip", "HEAD")
    shutil.unpack_archive(tmp_path / "archive.zip", tmp_path / "archive")
    shutil.unpack_archive(build(repository, "sdist"), tmp_path / "sdist", filter="data")
    for folder in (tmp_path / "shallow", tmp_path / "archive", *(tmp_path / "sdist").iterdir()):
        assert installed(folder) == expected, folder.name


def test_the_context_of_an_image_takes_the_version_or_else_names_its_source(repository, tmp_path):
    version, digest = identity(repository)
    assert run(repository, sys.executable, "bids_spatial/_version.py") == version
    for name in ("told", "untold"):
        shutil.copytree(repository, tmp_path / name, ignore=shutil.ignore_patterns(".git"))
    assert installed(tmp_path / "told", BIDS_SPATIAL_VERSION=version) == [version, digest]
    untold = installed(tmp_path / "untold")[0]
    assert digest in untold and Version(untold) > Version("0.1.0")
