"""No package reads another's private attributes.

Which package owns an attribute is told from the syntax alone. If classes of several packages have
a private attribute of one name, it may be read only from `self`, or from a parameter whose
annotation names a class of the reader's package that has it.
"""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

import hf_distributed

ROOT = Path(hf_distributed.__file__).parent


def _is_private(name):
    return name.startswith("_") and not name.endswith("_")  # `_repr_html_` is a public hook


def _members(kind):
    """The names that a class defines, in its body or on `self`."""
    for node in kind.body:
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            yield from map(ast.unparse, getattr(node, "targets", None) or [node.target])
    for node in ast.walk(kind):
        stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if stored and ast.unparse(node.value) == "self":
            yield node.attr


def _uses(node, parameters):
    """Each use of an attribute: its name, its object, and the names in that object's annotation."""
    if isinstance(node, ast.FunctionDef):
        parameters = parameters | {
            item.arg: {name.id for name in ast.walk(item) if isinstance(name, ast.Name)}
            for item in ast.walk(node.args)
            if isinstance(item, ast.arg)
        }
    target = None
    if isinstance(node, ast.Attribute):
        target, name = node.value, node.attr
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
        target, name = node.args[0], str(getattr(node.args[1], "value", ""))
    if target is not None and _is_private(name):
        yield name, ast.unparse(target), parameters.get(ast.unparse(target), set())
    for child in ast.iter_child_nodes(node):
        yield from _uses(child, parameters)


def trespasses(sources):
    """The uses of another package's private names. `sources` maps relative paths to code."""
    modules = [(path, path.split("/")[0], ast.parse(code)) for path, code in sources.items()]
    owners = defaultdict(lambda: defaultdict(set))  # by attribute, then by package: the classes
    for _, package, tree in modules:
        for kind in ast.walk(tree):
            for name in _members(kind) if isinstance(kind, ast.ClassDef) else ():
                owners[name][package].add(kind.name)
    found = []
    for path, package, tree in modules:
        for name, target, annotation in _uses(tree, {}):
            ours = owners[name].get(package, set())
            plainly_ours = ours and (target in ("self", "cls", "super()") or ours & annotation)
            if set(owners[name]) - {package} and not plainly_ours:
                found.append(f"{path}: {target}.{name}")
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level > path.count("/"):
                found += [f"{path}: {item.name}" for item in node.names if _is_private(item.name)]
    return found


def test_no_package_uses_the_private_names_of_another():
    sources = {
        path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
        for path in ROOT.rglob("*.py")
    }
    assert "_graph/graph.py" in sources
    assert trespasses(sources) == []


@pytest.mark.parametrize(
    ("code", "count"),
    [
        ("def f(graph): return graph._oracle", 1),
        ("def f(graph): return getattr(graph, '_oracle', None)", 1),
        ("def f(graph: Graph): return graph._folder", 1),
        ("def f(flows: Flows): return flows.graph._folder", 1),
        ("from ..a.graph import _helper", 1),
        ("def f(flows: Flows): return flows._folder", 0),
        ("def f(row): return row._asdict()", 0),
    ],
)
def test_a_trespass_is_noticed(code, count):
    sources = {
        "a/graph.py": "class Graph:\n def f(self): self._oracle, self._folder = 1, 2",
        "b/flows.py": "class Flows:\n def f(self): self._folder = 1",
        "b/reader.py": code,
    }
    assert len(trespasses(sources)) == count
