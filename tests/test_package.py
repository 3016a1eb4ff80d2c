import ast
import re
import shlex

import pytest

import torchhalo as th
from tests.pages import PAGES, ROOT, blocks, run_python

LAYERS = [
    "numerics",
    "physics",
    "data",
    "templates",
    "observe",
    "effects",
    "df",
    "inference",
    "results",
    "training",
    "validation",
    "survey",
    "plots",
    "cli",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    sources = "".join(path.read_text() for path in (ROOT / "torchhalo" / layer).rglob("*.py"))
    assert not set(re.findall(r"from torchhalo\.(\w+)", sources)) & set(
        LAYERS[LAYERS.index(layer) + 1 :]
    )


def test_public_names_load_and_are_typed():
    typed = {
        node.names[0].name
        for node in ast.parse((ROOT / "torchhalo" / "__init__.pyi").read_text()).body
    }
    assert typed == set(th.__all__)
    for name in th.__all__:
        assert getattr(th, name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, tmp_path, monkeypatch, run):
    """Commands in `console` blocks run first, then the Python blocks in one namespace."""
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "console"):
        for command in re.findall(r"^\$ torchhalo (.*)", block.replace("\\\n", ""), re.M):
            assert run(*shlex.split(command, comments=True))[0] == 0, command
    run_python(page)


def test_the_readme_shows_the_report_that_its_command_prints(run):
    (shown,), report = blocks(ROOT / "README.md", "text"), run("fit", "milky-way")[1]
    assert [line for line in shown.splitlines() if line not in report] == ["  ..."]
