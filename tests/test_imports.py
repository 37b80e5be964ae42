"""Imports point down the table in docs/architecture.md, never up, and reach every module of the wheel."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "torchapprox"
# By package, its parts from the top down.
ROOMS = {
    "torchapprox": "cli bench autopatch text integrations checkpoints reporting patching blocks nn products "
    "decompositions ops outputs resources compat",
    "torchapprox.ops": "transformer matrix linear runtime",
}


@pytest.mark.parametrize("package", ROOMS)
def test_a_room_imports_none_above_it(package):
    rooms, files = [f"{package}.{room}." for room in ROOMS[package].split()], module_files(PACKAGE)
    for place, room in enumerate(rooms):
        own = {name: file for name, file in files.items() if f"{name}.".startswith(room)}
        assert own, room
        assert not [
            (name, imported)
            for name, file in own.items()
            for imported in imported_names(file)
            if f"{imported}.".startswith(tuple(rooms[:place]))
        ]


def test_the_launcher_imports_nothing_of_the_package():
    names = [
        name
        for file in PACKAGE.with_name("torchapprox_launcher").glob("*.py")
        for name in imported_names(file)
    ]
    assert names and not [name for name in names if name.partition(".")[0] == "torchapprox"]


def module_files(package):
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts): file
        for file in package.rglob("*.py")
    }
    return {name.removesuffix(".__init__"): file for name, file in files.items()}


def imported_names(file):
    """What a file imports, inside its functions too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def out_of_reach(package, roots):
    files, reached, pending = module_files(package), set(), list(roots)
    while pending:
        name = pending.pop()
        if name and name not in reached:
            reached.add(name)
            pending.append(name.rpartition(".")[0])
            pending += imported_names(files[name]) if name in files else []
    return sorted(set(files) - reached)


def test_every_module_serves_a_public_name_or_the_command():
    assert out_of_reach(PACKAGE, ["torchapprox", "torchapprox.__main__", "torchapprox.autopatch"]) == []


def test_a_stray_module_would_be_found(tmp_path):
    (tmp_path / "top").mkdir()
    for name, source in {
        "__init__": "def f():\n from top.used import g",
        "used": "",
        "stray": "import top",
    }.items():
        (tmp_path / "top" / f"{name}.py").write_text(source)
    assert out_of_reach(tmp_path / "top", ["top"]) == ["top.stray"]
