"""Whatever a manifest holds, loading gives a result or our own error."""

import copy
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hf_distributed as hf
from hf_distributed._flow.flows import Flows
from hf_distributed._graph.graph import Graph
from hf_distributed._runtime.store.folder import MemoryFolder, open_folder
from hf_distributed._runtime.store.manifest import NAME, fingerprint, read_manifest

ODD = [None, True, -1, 0, 1, 3, 2**31, 2**70, 0.5, float("nan"), "", "\0", "\ud800", [], {}]
JSON = st.recursive(
    st.sampled_from([*ODD, "integer", "int64", "graph", "flows"]) | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=5,
)
GONE = object()


def content_of(folder):
    content = json.loads(bytes(folder.read(NAME)))
    del content["checksum"]
    return content


def sign(folder, content):
    folder.write(NAME, json.dumps(content | {"checksum": fingerprint(content)}).encode())


def places(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


def changed(content, path, value):
    inner = content = copy.deepcopy(content)
    for key in path[:-1]:
        inner = inner[key]
    if value is GONE:
        del inner[path[-1]]
    else:
        inner[path[-1]] = value
    return content


def use(folder):
    """Load a folder and read all of it."""
    manifest = read_manifest(folder)
    stored = (Graph if manifest.kind == "graph" else Flows)(folder, manifest)
    assert stored._repr_html_() and len(stored.vertex_ids()) == stored.n_vertices
    if manifest.kind == "graph":
        stored.to_scipy().check_format()
        assert len(stored._oracle.neighborhoods(np.arange(stored.n_vertices)).offsets) > 1
    else:
        assert stored.endpoints().shape == (stored.n_sources, stored.n_walks)


def in_memory(path):
    folder = MemoryFolder()
    for file in path.rglob("*.*"):
        folder.write(str(file.relative_to(path)), file.read_bytes())
    return folder


@given(st.binary() | JSON.map(lambda value: json.dumps(value).encode()) | st.just(b"[" * 10**5))
def test_arbitrary_bytes_are_refused(data):
    folder = MemoryFolder()
    folder.write(NAME, data)
    with pytest.raises(hf.InputError):
        read_manifest(folder)


@pytest.mark.parametrize("name", ["g", "f"])
def test_each_field_may_be_anything(tmp_path, flows, name):
    folder = in_memory(tmp_path / name)
    use(folder)
    content, refused = content_of(folder), 0
    for path in places(content):
        for value in [GONE, *ODD] if path[:2] != ("parts", 1) else []:
            sign(folder, changed(content, path, value))
            try:
                use(folder)
            except hf.InputError:
                refused += 1
    assert refused > 300


@settings(max_examples=60)
@given(data=st.data())
def test_mutated_and_signed_manifests(tmp_path, flows, data):
    folder = in_memory(tmp_path / data.draw(st.sampled_from("gf")))
    content = content_of(folder)
    for _ in range(data.draw(st.integers(1, 3))):
        content = changed(content, data.draw(st.sampled_from([*places(content)])), data.draw(JSON))
    sign(folder, content)
    with suppress(hf.InputError):
        use(folder)


def test_an_edit_is_noticed(tmp_path, flows):
    file = tmp_path / "f" / NAME
    file.write_text(file.read_text().replace('"t": 2.0', '"t": 3.0'))
    with pytest.raises(hf.InputError, match="checksum"):
        use(open_folder(tmp_path / "f"))


def test_a_newer_format_is_refused_and_kept(tmp_path, graph, flows):
    sign(flows._folder, {"format": "hf-distributed", "format_version": 2})
    with pytest.raises(hf.InputError, match=r"version 2.*Upgrade"):
        hf.simulate(graph, tmp_path / "f", overwrite=True)
    assert content_of(flows._folder)["format_version"] == 2


@pytest.mark.parametrize("path", ["../x", "/x", "a/../../x", "file:///x", "a\\..\\x", "a::b", ""])
def test_a_manifest_cannot_point_outside(graph, path):
    place = ("parts", 0, "files", "edges", "path")
    sign(graph._folder, changed(content_of(graph._folder), place, path))
    with pytest.raises(hf.InputError, match="outside"):
        read_manifest(graph._folder)


def test_a_folder_without_one_is_not_a_result(tmp_path):
    with pytest.raises(FileNotFoundError):
        hf.simulate(tmp_path / "absent", tmp_path / "f")
    with pytest.raises(hf.InputError, match="not a finished"):
        hf.simulate(tmp_path, tmp_path / "f")
