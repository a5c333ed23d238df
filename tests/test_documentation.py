"""The examples in docstrings and in the manual run as written, and its pages agree."""

import doctest
import importlib
import inspect
import re
import statistics
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = {
    "streamkoop": "streamkoop",
    "adapters": "streamkoop.adapters",
    "simulators": "streamkoop.simulators",
}
MODULES_WITH_EXAMPLES = [
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts])
    for folder, package in PACKAGES.items()
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_docstring_examples_give_what_they_show(name):
    module = importlib.import_module(name.removesuffix(".__init__"))
    result = doctest.testmod(module, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    "page", ["README.md", "docs/python.md", "docs/koopman.md", "docs/river.md"]
)
def test_the_python_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    text = (ROOT / page).read_text(encoding="utf-8")
    examples = re.findall(r"^```python\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL)
    assert examples
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples), {"__name__": "__main__"})


def test_the_architecture_page_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`((?:streamkoop|adapters|tests)/[\w/.]*)`", text)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def table(page, heading):
    """The cells of the table whose first heading this is, row by row."""
    rows = re.search(rf"^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", read(page), re.M)[1]
    return [row.split("|")[1:-1] for row in rows.splitlines()]


def test_the_readme_and_the_site_group_every_page_alike():
    site = re.findall(r":caption: (.*)\n:hidden:\n([^`]*)", read("docs/index.md"))
    assert [group for group, _ in site] == ["Learn", "Do", "Look up", "Understand"]
    for group, pages in site:
        links = "".join(row[0] for row in table("README.md", group.lower()))
        assert re.findall(r"docs/(.*?)\.md", links) == pages.split()
    listed = [page for _, pages in site for page in pages.split()]
    assert sorted([*listed, "index"]) == sorted(page.stem for page in ROOT.glob("docs/*.md"))


def test_the_reference_has_every_public_name():
    public = {
        ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
        for folder, package in PACKAGES.items()
        for path in (ROOT / folder).rglob("__init__.py")
        if "__all__" in path.read_text(encoding="utf-8")
    }
    listed = [
        (package, name)
        for package, body in re.findall(r"currentmodule:: (\S+)([^#]*)", read("docs/reference.md"))
        for name in re.findall(r"^\.\. \w+:: (?:\w+\.)*(\w+)", body, re.M)
    ]
    assert sorted(listed) == sorted(
        (package, name) for package in public for name in importlib.import_module(package).__all__
    )


@pytest.mark.parametrize(
    ("row", "cases", "columns", "place_in_cell"),
    [(0, "recording", (2, 3), 0), (1, "plant", (3, 4), 0), (2, "plant", (3, 4), 1)],
)
def test_the_readme_gives_the_median_and_range_of_the_cases(row, cases, columns, place_in_cell):
    def figures(cell):
        return [float(figure) for figure in re.findall(r"\d\.\d+", cell)]

    *measured, _mean = table("docs/accuracy.md", cases)
    for summary, column in zip(table("README.md", "data")[row][2:], columns, strict=True):
        errors = [figures(case[column])[place_in_cell] for case in measured]
        expected = [statistics.median(errors), min(errors), max(errors)]
        assert figures(summary) == pytest.approx(expected, abs=0.0051)


def test_every_public_class_function_and_method_has_a_docstring():
    packages = (
        "streamkoop",
        *(f"streamkoop.{p}" for p in ("adapters", "adapters.river", "simulators")),
    )
    modules = [importlib.import_module(package) for package in packages]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    members = [
        getattr(owner, name, None)
        for owner in filter(inspect.isclass, public)
        for name in vars(owner)
        if not name.startswith("_")
    ]
    own = list(filter(callable, public + members))
    assert len(own) > 40
    assert [thing.__qualname__ for thing in own if not thing.__doc__] == []
