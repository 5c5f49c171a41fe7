"""The package as users install it. Dependencies come from this environment; `test_floors.py` downloads others."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def without_privileges():
    """Return a command prefix under which permissions bind even the superuser."""
    if os.name != "posix" or os.geteuid() != 0:
        return []
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    if not shutil.which("setpriv") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("permissions do not bind the superuser here")
    return prefix


@pytest.fixture(scope="module", params=["wheel", "git"])
def site(request, tmp_path_factory):
    """A folder with the last commit installed in it."""
    if not (CHECKOUT / ".git").exists():
        pytest.skip("not a git checkout")
    folder = tmp_path_factory.mktemp(request.param)
    source = f"git+{CHECKOUT.as_uri()}"
    if request.param == "wheel":
        run("git", "clone", CHECKOUT, folder / "clone")
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, folder / "clone")
        (source,) = folder.glob("*.whl")
    run(*PIP, "install", *OFFLINE, "--target", folder / "site", source)
    return folder / "site"


@pytest.mark.parametrize("read_only", [True, False])
def test_the_demo_runs_outside_the_checkout(site, tmp_path, read_only):
    prefix, home = without_privileges() if read_only else [], tmp_path / "home"
    home.mkdir()
    for path in [home, site, *site.rglob("*")]:
        path.chmod(0o555 if read_only else 0o755)
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_", "MPL"))}
    options = {"cwd": tmp_path, "env": inherited | {"PYTHONPATH": str(site), "HOME": str(home)}}
    before = set(site.rglob("*"))

    origin = run(*prefix, sys.executable, "-c", "import torch_spopinf; print(torch_spopinf.__file__)", **options)
    run(*prefix, site / "bin" / "spopinf", "demo", **options)

    assert Path(origin.strip()).with_name("py.typed") == site / "torch_spopinf" / "py.typed" in before
    assert (tmp_path / "lorenz84.safetensors").exists() and (tmp_path / "lorenz84.png").exists()
    assert not read_only or set(site.rglob("*")) == before
