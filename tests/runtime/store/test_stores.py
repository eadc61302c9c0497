"""Names, URLs and reads on each kind of store. Every server is on this machine."""

import asyncio
import gzip
import io
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import hf_distributed as hf
from hf_distributed._runtime.store import lock
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._runtime.store.reader import open_sparingly
from hf_distributed._runtime.store.urls import contains, redact, resolve
from hf_distributed._tables.files.find import find_files, open_raw
from hf_distributed._tables.graphs.edges import open_edges, read_edges
from hf_distributed._tables.rows.write import write_table


@pytest.fixture(scope="module")
def sftp_port(tmp_path_factory):
    ssh, _ = pytest.importorskip("asyncssh"), pytest.importorskip("paramiko")
    home, loop = tmp_path_factory.mktemp("sftp"), asyncio.new_event_loop()

    class Login(ssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            return (username, password) == ("me", "hush")

    async def listen():
        return await ssh.listen(
            "127.0.0.1",
            0,
            server_factory=Login,
            server_host_keys=[ssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: ssh.SFTPServer(channel, chroot=bytes(home)),
        )

    server = loop.run_until_complete(listen())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    yield server.get_port()
    loop.call_soon_threadsafe(server.close)


@pytest.fixture
def sftp(sftp_port, monkeypatch, tmp_path):
    monkeypatch.setitem(fsspec.config.conf, "sftp", {"look_for_keys": False, "allow_agent": False})
    return f"sftp://me:hush@127.0.0.1:{sftp_port}/{tmp_path.name}"


@pytest.fixture
def azure(monkeypatch, tmp_path):
    """A store in memory that reads URLs as adlfs does, and needs an account as it does."""
    real = pytest.importorskip("adlfs").AzureBlobFileSystem

    class Blobs(MemoryFileSystem):
        protocol, root_marker, cachable = real.protocol, "", True
        _get_kwargs_from_urls = staticmethod(real._get_kwargs_from_urls)

        def __init__(self, account_name, **options):
            super().__init__(**options)

        @classmethod
        def _strip_protocol(cls, path):
            return real._strip_protocol(path).rstrip("/")

    Blobs.store, Blobs.pseudo_dirs = {}, [""]
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "abfs", Blobs)
    return "abfs://box@account.dfs.core.windows.net"


@pytest.fixture(params=["local", "memory", "bucket", "sftp", "azure"])
def root(request, tmp_path, monkeypatch):
    plain = {"local": str(tmp_path / "store"), "memory": f"memory://{tmp_path.name}"}
    url = plain.get(request.param) or request.getfixturevalue(request.param)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)
    return url


def contents(url):
    fs, path = resolve(url)
    return {file.removeprefix(path): fs.cat_file(file) for file in fs.find(path)}


def test_overwriting_touches_no_other_result(root, edges):
    hf.ingest(edges, f"{root}/run1")
    before = contents(f"{root}/run1")
    for rows in (edges, edges[:2]):
        graph = hf.ingest(rows, f"{root}/run[1]", overwrite=True)
    assert graph.n_edges == 2 and contents(f"{root}/run1") == before
    kept = {f"/{entry['path']}" for entry in graph._manifest.entries()}
    assert set(contents(f"{root}/run[1]")) == kept | {"/manifest.json", f"/{lock.MARKER}"}
    assert len(open_folder(f"{root}/run[1]").names()) == 3


@pytest.mark.parametrize("name", ["a*", "a[b]", "**"])
def test_a_name_is_never_a_pattern(root, name):
    folder = open_folder(root)
    for each in ("ab", name):
        folder.write(f"{each}/in/x", each.encode())
        write_table([pa.table({"v": [each]})], f"{root}/{each}/t.csv")
        write_table([pa.table({"v": [each]})], f"{root}/{each}.csv")
    assert folder.get_ranges(f"{name}/in/x", [0], [2]) == [name[:2].encode()]
    assert folder.names(name) == ["in", "t.csv"] and name.encode() in bytes(
        folder.read(f"{name}.csv")
    )
    folder.remove(name), folder.remove(f"{name}.csv")
    table = b'"v"\n"ab"\n'
    assert contents(root) == {"/ab/in/x": b"ab", "/ab/t.csv": table, "/ab.csv": table}


def test_a_glob_takes_a_folder_that_exists_literally(root):
    for name in ("x/run1", "x/run2", "x/run[1]"):
        open_folder(root).write(f"{name}/e.csv", b"1,2\n")

    def found(pattern):
        return [file.url.split("/")[-2] for file in find_files(f"{root}/{pattern}")[0]]

    assert found("x/run[1]/*.csv") == found("*/run[1]/e.csv") == found("x/run[1]") == ["run[1]"]
    assert found("x/run[12]/*.csv") == found("**/run[12]/e.csv") == ["run1", "run2"]
    open_folder(root).write("x/run1/only.csv", b"1,2\n")
    with pytest.raises(FileNotFoundError):
        found("x/run[1]/only.csv")


def test_a_local_name_may_have_two_colons(tmp_path, edges):
    hf.simulate(hf.ingest(edges, tmp_path / "run::1"), tmp_path / "flows::1", sources=["a"])
    assert sorted(os.listdir(tmp_path)) == ["flows::1", "run::1"]
    assert len(hf.load(tmp_path / "flows::1").vertex_ids()) == 4


@pytest.mark.parametrize("root", ["sftp", "azure"], indirect=True)
def test_a_url_keeps_its_host_and_account(root, edges, flows):
    folder, rows = open_folder(root), edges.to_csv(index=False) + "e,e,1\n"
    folder.write("edges/0.csv.gz", gzip.compress(rows.encode()))
    write_table([pa.table(edges[:0])], f"{root}/edges/1.parquet")
    hf.ingest(f"{root}/edges", f"{root}/g", weight="w")
    hf.simulate(f"{root}/g", f"{root}/f", sources=["c"])
    stored = hf.load(f"{root}/f")
    assert (stored.endpoints() == flows.endpoints([2])).all() and "hush" not in repr(stored)
    assert stored.vertex_ids().tolist() == list("abcde")  # from the graph beside it
    with pytest.raises(hf.InputError, match="never overwritten"):
        hf.ingest(edges, f"{root}/edges/1.parquet")
    hf.ingest(f"{root}/edges/*.gz", f"{root}/g", overwrite=True)
    with pytest.raises(hf.InputError, match="stale"):
        hf.load(f"{root}/f").vertex_ids()


def test_chained_urls(bucket, edges):
    open_folder(bucket).write("in/e.csv", b"1,2\n")
    (file,), _ = find_files(f"simplecache::{bucket}/in/*.csv")
    assert file.url == f"simplecache::{bucket}/in/e.csv"
    with pytest.raises(hf.InputError, match="name without it"):
        hf.ingest(edges, f"{bucket}/run::1")


def test_azure_accounts_and_containers(azure, edges):
    assert redact(f"{azure}/g?sig=hush") == f"{azure}/g?***"
    assert "hush" not in redact("abfs://box:hush@account.dfs.core.windows.net/g")
    assert not contains(f"{azure}/a", f"{azure.replace('account', 'other')}/a/b")
    elsewhere = azure.replace("box", "crate")
    hf.simulate(hf.ingest(edges, f"{elsewhere}/g"), f"{azure}/f", sources=["a"])
    assert len(hf.load(f"{azure}/f").vertex_ids()) == 4


def test_sftp_writers_share_new_folders_and_a_failed_login_is_explained(sftp):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: open_folder(sftp).write(f"a/b/c/{k}", b"x"), range(4)))
    assert open_folder(sftp).names("a/b/c") == list("0123")
    with pytest.raises(ConnectionError, match="login") as caught:
        open_folder(sftp.replace("hush", "mistyped"))
    assert "mistyped" not in str(caught.value)


def test_a_lost_sftp_session_is_neither_damage_nor_absence(sftp):
    folder = open_folder(sftp)
    folder.write("e.csv", bytes(200_000))
    (file,), _ = find_files(f"{sftp}/e.csv")
    fs, _ = resolve(sftp)
    try:
        with pytest.raises(ConnectionError, match="lost its connection"), open_raw(file) as raw:
            fs.client.close()
            raw.read()
        with pytest.raises(ConnectionError, match="lost its connection"):
            folder.exists("e.csv")
    finally:
        fs.clear_instance_cache()


@pytest.fixture
def fetched(bucket, monkeypatch):
    """The size of each answer that the bucket gives to a read."""
    sizes, kind = [], fsspec.get_filesystem_class("s3")
    call = kind._call_s3

    async def counted(self, method, *arguments, **options):
        answer = await call(self, method, *arguments, **options)
        sizes.extend([answer["ContentLength"]] if method == "get_object" else [])
        return answer

    monkeypatch.setattr(kind, "_call_s3", counted)
    return sizes


@pytest.mark.parametrize("form", ["one group", "many groups", "spare columns", "text", "gzip"])
def test_reading_fetches_about_what_it_uses(bucket, fetched, form, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.rows.lines.PIECE_BYTES", 2**22)
    ids = np.random.default_rng(0).integers(2**62, size=(4, 300_000))
    table, file = pa.table(dict(zip(["src", "a", "dst", "b"], ids, strict=True))), io.BytesIO()
    table = table if form == "spare columns" else table.select(["src", "dst"])
    if form in ("text", "gzip"):
        pa.csv.write_csv(table, file)
    else:
        group = 10_000 if form == "many groups" else None
        pq.write_table(table, file, row_group_size=group, use_dictionary=False)
    data = gzip.compress(file.getvalue(), 1) if form == "gzip" else file.getvalue()
    open_folder(bucket).write("e", data)
    pieces = open_edges(f"{bucket}/e", "src", "dst").pieces
    targets = [batch.target for piece in pieces for batch in read_edges(piece)]
    assert np.array_equal(np.concatenate(targets), ids[2])
    used = len(data) * 2 / table.num_columns
    assert used * 0.9 < sum(fetched) < used * 1.3 and len(fetched) < 80


def test_a_remote_file_reads_as_a_local_one_does(bucket):
    rng = np.random.default_rng(0)
    local = io.BytesIO(data := rng.bytes(500_000))
    open_folder(bucket).write("x", data)
    with open_sparingly(*resolve(f"{bucket}/x"), len(data)) as remote:
        for _ in range(60):
            if rng.random() < 0.4:
                move = [(int(rng.integers(510_000)), 0), (7, 1), (-9, 2)][rng.integers(3)]
                assert remote.seek(*move) == local.seek(*move)
            size = int(rng.choice([-1, 0, 1, 40_000, 70_000], p=[0.05, 0.05, 0.3, 0.3, 0.3]))
            assert remote.read(size) == local.read(size) and remote.tell() == local.tell()


def test_a_range_of_over_two_gibibytes(tmp_path):
    size = 2**31 + 8
    with open(tmp_path / "sparse", "wb") as file:
        file.seek(size - 3)
        file.write(b"end")
    (data,) = open_folder(tmp_path).get_ranges("sparse", [1], [size])
    assert len(data) == size - 1 and data[-4:] == b"\0end"


def test_a_short_read_is_continued(tmp_path, monkeypatch):
    (tmp_path / "x").write_bytes(b"0123456789")
    pread = os.pread
    monkeypatch.setattr(os, "pread", lambda handle, size, at: pread(handle, min(size, 2), at))
    assert open_folder(tmp_path).get_ranges("x", [1, 7], [6, 10]) == [b"12345", b"789"]
    with pytest.raises(hf.InputError, match="cut short"):
        open_folder(tmp_path).get_ranges("x", [7], [11])
