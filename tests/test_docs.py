"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import torch_spopinf as sp
from torch_spopinf.cli import main

ROOT = Path(__file__).parents[1]
API = ROOT / "docs" / "reference" / "api.md"
GENERATED = ("_build", "examples")
MANUAL = sorted(page for page in (ROOT / "docs").rglob("*.md") if page.relative_to(ROOT).parts[1] not in GENERATED)
PAGES = [ROOT / "README.md", *(page for page in MANUAL if page.name != "index.md")]
LONG = {  # over ten seconds each
    *(f"docs/tasks/{page}.md" for page in ("hybrids", "recipes", "grids", "turbulence")),
}


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def with_examples():
    pages = [page for page in PAGES if blocks(page, "python")]
    return [pytest.param(page, marks=[pytest.mark.slow] * (page_id(page) in LONG)) for page in pages]


@pytest.mark.parametrize("page", with_examples(), ids=page_id)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    assert "sp" in namespace


@pytest.mark.slow
def test_the_tutorials_commands_run_on_the_mjo(public_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (public_data / "mjo_rmm" / "rmm.74toRealtime.txt").read_text(encoding="utf-8").splitlines(keepends=True)
    for name, part in {"early.txt": rows[:13000], "late.txt": rows[-4000:]}.items():
        (tmp_path / name).write_text("".join(part), encoding="utf-8")
    lines = "".join(blocks(ROOT / "docs" / "tutorial.md", "sh")).replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spopinf ")]
    assert [command[0] for command in commands] == ["fit", "verify", "forecast"]
    for command in commands:
        assert not main(command)
        assert "--out" not in command or (tmp_path / command[command.index("--out") + 1]).stat().st_size


@pytest.mark.slow
def test_the_commands_go_from_sensors_with_gaps_to_a_forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tasks" / "observations.md"
    exec(blocks(page, "py")[0], {})
    for line in blocks(page, "sh")[0].splitlines():
        assert not main(shlex.split(line)[1:])
    assert len((tmp_path / "outlook.csv").read_text(encoding="utf-8").splitlines()) == 1 + 41 * 50


@pytest.mark.slow
def test_the_experiments_from_yaml_files_run_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tasks" / "experiments.md"
    exec(blocks(page, "python")[0], {})
    texts = [*blocks(page, "py"), *blocks(page, "yaml")]
    for name, text in zip(("train.py", "config.yaml", "change.yaml"), texts, strict=True):
        (tmp_path / name).write_text(text, encoding="utf-8")
    printed = []
    for line in "".join(blocks(page, "sh")).splitlines():
        run = subprocess.run([sys.executable, *shlex.split(line)[1:]], capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        printed.append(run.stdout)
    assert "test_loss" in printed[2] and (tmp_path / "changed" / "best-of-100-steps.ckpt").exists()


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page_id(page) for page in PAGES[1:] if f"]({page_id(page)})" not in readme] == []


def test_the_api_reference_lists_every_public_name():
    words = set(re.findall(r"\w+", "".join(page.read_text("utf-8") for page in (API, API.with_name("extending.md")))))
    modules = (sp, sp.analysis, sp.interop, sp.systems, sp.training)
    assert [name for module in modules for name in module.__all__ if name not in words] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {sp.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
