import ast
import re
import shlex
from pathlib import Path

import pytest

import torchhalo as th

ROOT = Path(__file__).parent.parent
LAYERS = [
    "numerics",
    "physics",
    "data",
    "templates",
    "likelihood",
    "inference",
    "training",
    "validation",
    "plots",
    "cli",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    sources = "".join(path.read_text() for path in (ROOT / "torchhalo" / layer).rglob("*.py"))
    assert not set(re.findall(r"from torchhalo\.(\w+)", sources)) & set(
        LAYERS[LAYERS.index(layer) + 1 :]
    )


def test_public_names_load_are_typed_and_are_documented():
    typed = {
        node.names[0].name
        for node in ast.parse((ROOT / "torchhalo" / "__init__.pyi").read_text()).body
    }
    assert typed == set(th.__all__)
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in th.__all__:
        assert getattr(th, name)
        assert f"`{name}" in manual


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, tmp_path, monkeypatch, run):
    """Commands in `console` blocks run first, then the Python blocks in one namespace."""
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "console"):
        for command in re.findall(r"^\$ torchhalo (.*)", block.replace("\\\n", ""), re.M):
            assert run(*shlex.split(command, comments=True))[0] == 0, command
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
