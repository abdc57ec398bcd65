"""The committed code is installed into a new environment, whose `twistd` makes a call from another folder.

No package index is asked. The environment gets copies of just the packages that setup.cfg requires,
so a dependency that is used but not declared fails here.
"""

import configparser
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from harness.programs.installed import missing, need
from tests.interop.calling import assert_tones_cross, call_baresip, direct_account

CHECKOUT = Path(__file__).parents[2]


def run(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def clone(tmp_path):
    if not (CHECKOUT / ".git").exists():
        missing("this is not a git checkout")
    run(need("git"), "clone", "--quiet", CHECKOUT, "clone", cwd=tmp_path)
    return tmp_path / "clone"


def distributions(requirements):
    """Those that are named, and all that they require."""
    found, seen, waiting = {}, set(), [(Requirement(text), "") for text in requirements]
    while waiting:
        requirement, extra = waiting.pop()
        if requirement in seen or (requirement.marker and not requirement.marker.evaluate({"extra": extra})):
            continue
        seen.add(requirement)
        distribution = metadata.distribution(requirement.name)
        found[distribution.name] = distribution
        for text in distribution.requires or ():
            waiting += [(Requirement(text), extra) for extra in ("", *requirement.extras)]
    return found.values()


def new_environment(folder, clone, *more):
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    setup = configparser.ConfigParser()
    setup.read(clone / "setup.cfg")
    for distribution in distributions([*setup["options"]["install_requires"].strip().splitlines(), *more]):
        for file in distribution.files:
            if not {"..", "test", "tests"} & set(file.parts) and file.locate().exists():
                (packages / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(file.locate(), packages / file)
    twistd = folder / "bin" / "twistd"
    script = Path(sys.executable).with_name("twistd").read_text()
    twistd.write_text(f"#!{folder}/bin/python\n{script[script.index('import ') :]}")
    twistd.chmod(0o755)
    return folder


def install(environment, *what):
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin" / "python"]
    run(*pip, "install", "--no-index", "--no-compile", "--disable-pip-version-check", *what, cwd=environment)


@pytest.fixture
def assert_it_calls(make_daemon, make_baresip):
    def assert_it_calls(environment):
        programs = environment / "bin"
        ask = "import twisted_sipua; print(twisted_sipua.__file__)"
        assert Path(run(programs / "python", "-c", ask, cwd=environment)).is_relative_to(environment)
        phone = make_daemon(twistd=programs / "twistd", env={"PYTHONPATH": ""})
        baresip = make_baresip(codecs="opus", srtp="required")
        assert_tones_cross((call_baresip(phone, direct_account(phone, srtp="required"), baresip), baresip))

    return assert_it_calls


def test_a_wheel_built_from_the_sdist(clone, tmp_path, assert_it_calls):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=clone)
    (wheel,) = clone.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == set(run("git", "ls-files", "twisted", "twisted_sipua", cwd=clone).splitlines())
    assert "twisted_sipua/control/web/index.html" in packed

    environment = new_environment(tmp_path / "environment", clone)
    install(environment, wheel)
    shutil.rmtree(clone)
    assert_it_calls(environment)


def test_a_git_url(clone, tmp_path, assert_it_calls):
    environment = new_environment(tmp_path / "environment", clone, "setuptools")
    install(environment, "--no-build-isolation", f"git+{clone.as_uri()}")
    shutil.rmtree(clone)
    assert_it_calls(environment)
