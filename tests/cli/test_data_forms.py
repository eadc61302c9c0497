"""The same samples in any layout, order and format give the same model and predictions."""

import gzip
import json
import sys
import warnings
from pathlib import Path

import anndata
import dask
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import hf_distributed as hf
from hf_distributed._jobs.flags import DataFlags
from hf_distributed._jobs.inputs.loading import load_data
from hf_distributed._jobs.inputs.open import Request, open_data
from hf_distributed._tables.features.matrices import from_anndata
from hf_distributed._tables.features.wide import SideColumn

FIT = "model --graph flows --responses y.csv --response y --tol 1e-10 --overwrite"


def gct(X, path, version="1.2"):
    rows = X.T.rename_axis("Name")
    rows.insert(0, "Description", "na")
    header, body = rows.to_csv(sep="\t").split("\n", 1)
    sizes = f"{X.shape[1]}\t{len(X)}"
    if version == "1.3":
        sizes, header = f"{sizes}\t1\t1", header + "\ntissue\tna" + "\tliver" * len(X)
    Path(path).write_text(f"#{version}\n{sizes}\n{header}\n{body}")


def geo(X, path):
    table = X.T.rename_axis("ID_REF").to_csv(sep="\t", quoting=2)
    top = '!Series_title\t"A 5" study"\n\n!Sample_title' + '\t"x"' * len(X)
    text = f"{top}\n!series_matrix_table_begin\n{table}!series_matrix_table_end\n"
    Path(path).write_bytes(gzip.compress(text.encode()))


def tenx(X, path):
    Path(path).mkdir(exist_ok=True)
    with gzip.open(f"{path}/matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, sparse.coo_array(X.T.to_numpy()), symmetry="general")
    genes = "".join(f"ENSG{k}\t{name}\tGene Expression\n" for k, name in enumerate(X))
    Path(path, "features.tsv").write_text(genes)
    Path(path, "barcodes.tsv").write_text("".join(f"{name}\n" for name in X.index))


def h5ad(X, path, obs=None, index=None):
    """Written by the format's specification, so that no version of anndata is assumed."""

    def put(group, name, values):
        text = np.asarray(values).dtype.kind in "OU"
        group[name] = np.array(list(values), h5py.string_dtype()) if text else values
        kind = "string-array" if text else "array"
        group[name].attrs.update({"encoding-type": kind, "encoding-version": "0.2.0"})

    var = pd.DataFrame({"symbol": X.columns.astype(str)}, index or X.columns.astype(str))
    obs = pd.DataFrame(index=X.index) if obs is None else obs
    with h5py.File(path, "w") as root:
        anndata.io.write_elem(root, "X", sparse.csr_matrix(X.to_numpy()))
        for key, frame in (("obs", obs), ("var", var)):
            group = root.create_group(key)
            group.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.2.0"})
            group.attrs.update({"_index": "_index", "column-order": list(frame)})
            for name, values in (("_index", frame.index.astype(str)), *frame.items()):
                put(group, name, values.to_numpy())


def annotated(X, path):
    rows = X.T.rename_axis("symbol").reset_index()
    rows.insert(0, "gene_id", [f"ENSG{k}" for k in range(len(rows))])
    rows.insert(2, "Length", 1000)
    rows.to_csv(path, sep="\t", index=False)


FORMS = {
    "wide.txt": lambda X, path: X.to_csv(path),
    "wide.parquet": lambda X, path: X.rename(columns=str).to_parquet(path),
    "wide.xlsx": lambda X, path: X.to_excel(path),
    "turned.txt": lambda X, path: X.T.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "turned.r": lambda X, path: X.T.to_csv(path, sep=" ", index_label=False, quoting=2),
    "turned.parquet": lambda X, path: X.T.rename(columns=str).to_parquet(path),
    "turned.xlsx": lambda X, path: X.T.to_excel(path),
    "last.txt": lambda X, path: X.T.assign(gene=X.columns).to_csv(path, index=False),
    "annotated.tsv": annotated,
    "long.txt": lambda X, path: (
        X.rename_axis(index="cell", columns="gene").stack().rename("n").to_csv(path)
    ),
    "old.gct": gct,
    "new.gct": lambda X, path: gct(X, path, "1.3"),
    "series_matrix.txt.gz": geo,
    "cells": tenx,
    "cells.h5ad": h5ad,
    "ensembl.h5ad": lambda X, path: h5ad(X, path, index=[f"E{k}" for k in range(X.shape[1])]),
}


@pytest.fixture
def X(table):
    return table.drop(columns="y")


def assert_model(X, y, **given):
    model = hf.HeatFlowRegressor("flows", tol=1e-10).fit(X, y[X.index], **given)
    found = pd.read_parquet("model/coefficients.parquet").set_index("feature")["coef"]
    assert len(found) == X.shape[1] and model.coef_.any()
    np.testing.assert_allclose(found.rename(str)[X.columns.astype(str)], model.coef_, atol=1e-4)
    return model


def assert_predictions(expected):
    found = pd.read_csv("p.csv", index_col=0)["prediction"]
    assert len(found) == len(expected)
    np.testing.assert_allclose(found[expected.index], expected, atol=1e-3)


@pytest.mark.parametrize("name", FORMS)
def test_fit_and_predict(heatflow, flows, table, X, name):
    FORMS[name](X.iloc[::-1, ::-1], name)
    done = heatflow(f"fit {name} {FIT}")
    assert "60 samples matched" in done.out and "warning" not in done.err
    expected = pd.Series(assert_model(X, table["y"]).predict(X), X.index)
    X.T.to_csv("other.csv")
    for data in (name, "other.csv", "wide.csv --id name"):
        heatflow(f"predict model {data} p.csv")
        assert_predictions(expected)


@settings(max_examples=120)
@given(
    name=st.sampled_from(list(FORMS)),
    shape=st.tuples(st.integers(2, 6), st.integers(2, 6)),
    numbered=st.tuples(st.booleans(), st.booleans()),
    counts=st.booleans(),
    corner=st.sampled_from(["sample", None]),
    seed=st.integers(0, 99),
)
def test_any_order_layout_and_format_is_read_alike(
    table, name, shape, numbered, counts, corner, seed
):
    """A model depends only on each sample's features and response, so those are compared."""
    rng = np.random.default_rng(seed)
    samples = [str(k + 1) if numbered[0] else f"s{k}" for k in rng.permutation(shape[0])]
    features = [str(k + 1) if numbered[1] else f"g{k}" for k in rng.permutation(shape[1])]
    values = rng.integers(1, 9, shape) if counts else rng.normal(size=shape).round(2)
    X = pd.DataFrame(values, pd.Index(samples, name=corner), features)
    y = pd.Series(np.arange(len(X)) + 0.5, X.index, name="y")
    y.sample(frac=1, random_state=seed).to_csv("y.csv")
    FORMS[name](X, name)

    def in_graph(ids):
        return np.isin([str(id) for id in ids.to_pylist()], features)

    try:
        found = load_data(
            open_data(Request(name, DataFlags(), None, [SideColumn("y")], "y.csv", in_graph))
        )
    except hf.InputError as error:
        assert any(numbered) and "--" in str(error)  # numbers alone can be read in two ways
        return
    matrix = sparse.csr_array(found.features.in_memory().matrix).toarray()
    read = pd.DataFrame(matrix, found.columns[0], map(str, found.features.names.to_pylist()))
    assert read.shape == X.shape
    np.testing.assert_array_equal(read.loc[y.to_numpy(), features], X)


@pytest.mark.parametrize("name", ["wide.txt", "turned.txt", "long.txt", "cells"])
@pytest.mark.parametrize("memory", [None, 1000])
def test_unmatched_samples_are_counted(heatflow, flows, table, X, name, memory, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.rows.pieces.PIECE_CELLS", 300)
    monkeypatch.setattr("hf_distributed._tables.rows.pieces.BLOCK_CELLS", 300)
    FORMS[name](X[2:], name)
    # A long table takes a sample with no rows to be all zeros.
    table[["y"]][2 * (name == "long.txt") : -3][::-1].to_csv("y.csv")
    with dask.config.set({"heatflow.driver-memory": memory}):
        done = heatflow(f"fit {name} {FIT}")
    assert "55 samples matched by id; 3 had no response" in done.out and "'s57'" in done.err
    assert_model(X[2:-3], table["y"])
    counts = {"matched": 55, "without_response": 3, "without_features": 2 * (name != "long.txt")}
    assert json.loads(Path("model/manifest.json").read_text())["info"]["samples"] == counts


@pytest.mark.parametrize("name", ["wide.txt", "turned.txt", "cells.h5ad"])
def test_weights_and_offsets_are_joined(heatflow, flows, table, X, name):
    table["w"], table["o"] = np.arange(60) % 3, np.linspace(0, 1, 60)
    table[["o", "y", "w"]][::-1].reset_index().to_csv("y.csv")  # after a column of row numbers
    FORMS[name](X, name)
    heatflow(f"fit {name} {FIT} --sample-weight w --offset o")
    model = assert_model(X, table["y"], sample_weight=table["w"], offset=table["o"])
    heatflow(f"predict model {name} p.csv --offsets y.csv")
    assert_predictions(pd.Series(model.predict(X, table["o"]), X.index))
    assert "--offsets" in heatflow(f"predict model {name} p.csv", 2).err


@pytest.fixture
def clinical(table, X):
    """The table with two covariates, which are stored with the responses and are not in X."""
    table["age"], table["dose"] = np.linspace(20, 80, 60).round(1), np.arange(60) % 3
    table["y"] += (0.1 * table["age"]).round(3)
    table[["age", "y", "dose"]][::-1].to_csv("y.csv")
    return table


@pytest.mark.parametrize("memory", [2**30, 64])
@pytest.mark.parametrize("name", ["wide.txt", "turned.txt", "long.txt", "cells.h5ad"])
def test_covariates_come_from_the_responses(heatflow, flows, clinical, X, name, memory):
    FORMS[name](X, name)
    free, both = ["dose", "g5", "age"], X.join(clinical[["age", "dose"]])
    with dask.config.set({"heatflow.driver-memory": memory}):
        flags = "".join(f" --unpenalized {each}" for each in free)
        heatflow(f"fit {name} {FIT} --alpha 0.05 --tol 1e-8 {flags}")
    expected = hf.HeatFlowRegressor("flows", alpha=0.05, unpenalized=free, tol=1e-10)
    expected.fit(both, clinical["y"])
    model = hf.load("model")
    found = pd.Series(model.coef_, model.feature_names_in_)[both.columns]
    np.testing.assert_allclose(found, expected.coef_, atol=1e-4)
    heatflow(f"predict model {name} p.csv --covariates y.csv")
    assert_predictions(pd.Series(model.predict(both), X.index))
    assert "'dose', 'age'" in heatflow(f"predict model {name} p.csv", 2).err


def test_covariates_in_a_job_on_integer_ids(heatflow, clinical, X):
    X = X.set_axis(range(100, 112), axis=1)
    cells = X.reset_index().melt("name", var_name="feature").astype({"feature": int})
    cells.to_parquet("long.parquet")
    pd.DataFrame({"a": X.columns[1:], "b": X.columns[:-1]}).to_csv("edges.csv", index=False)
    Path("job.toml").write_text(
        'output = "out"\n[ingest]\nedges = "edges.csv"\n'
        '[fit]\ndata = "long.parquet"\nresponses = "y.csv"\nresponse = "y"\noffset = "dose"\n'
        'unpenalized = ["age", 105]\ncv = 2\nalphas = 2\ntime = 1\n'
        '[predict]\ndata = "long.parquet"\ncovariates = "y.csv"\noffsets = "y.csv"\n'
    )
    heatflow("run job.toml")
    model, both = hf.load("out/model"), X.rename(columns=str).join(clinical["age"])
    found = pd.read_parquet("out/predictions.parquet")["prediction"]
    np.testing.assert_allclose(found, model.predict(both, clinical["dose"]))
    assert model.coef_[-1] == pytest.approx(0.1, abs=0.03)


def test_mistakes_with_covariates(heatflow, flows, clinical, X):
    X.to_csv("x.csv")
    clinical.assign(sex="f", g5="n/a")[["y", "age", "sex", "g5"]].to_csv("y.csv")
    for name, message in {"y": "predicts", "agee": "'age'", "sex": "'sex'"}.items():
        assert message in heatflow(f"fit x.csv {FIT} --unpenalized {name}", 2).err
    heatflow(f"fit x.csv {FIT} --unpenalized g5")  # a feature of DATA comes first
    assert "Leave out" in heatflow("predict model x.csv p.csv --covariates y.csv", 2).err
    heatflow(f"fit x.csv {FIT} --unpenalized age")
    clinical[["age"]][1:].to_csv("few.csv")
    assert "'s00'" in heatflow("predict model x.csv p.csv --covariates few.csv", 2).err
    assert "'age'" in heatflow("predict model x.csv p.csv --covariates x.csv", 2).err


@pytest.mark.parametrize("name", ["new.gct", "series_matrix.txt.gz"])
def test_preambles_that_a_spreadsheet_saved_again(heatflow, flows, table, X, name):
    FORMS[name](X, name)
    with (gzip.open if name.endswith(".gz") else open)(name, "rt") as file:
        rows = [line.rstrip("\n").split("\t") for line in file]
    width = max(map(len, rows))
    lines = [";".join(row + [""] * (width - len(row))) for row in [["Our study"], *rows]]
    text = "\r\n\r\n".join(line if line[0] == "#" else line.replace(".", ",") for line in lines)
    Path("saved.csv").write_bytes(text.encode("utf-16"))
    heatflow(f"fit saved.csv {FIT}")
    assert_model(X, table["y"])


def test_a_copy_of_the_response_is_no_feature(heatflow, flows, table, X):
    table.T.to_csv("turned.csv")
    for name in ("wide.csv", "turned.csv"):
        heatflow(f"fit {name} {FIT}")
        assert_model(X, table["y"])
    assert "--responses" in heatflow("fit turned.csv new --response y", 2).err


def test_a_row_of_totals_is_named(heatflow, flows, X):
    X.assign(Total=X.sum(axis=1)).T.to_csv("turned.csv")
    assert "If it is a total" in heatflow(f"fit turned.csv {FIT}").err


def test_a_flag_settles_doubt(heatflow, table, X):
    square = X[:12].set_axis(range(12)).set_axis(range(12), axis=1)
    y = table["y"][:12].set_axis(range(12))
    hf.simulate(hf.ingest(np.ones((12, 12)), "graph"), "flows")
    square.T.to_csv("turned.csv")
    y.to_csv("y.csv")
    assert "--layout transposed" in heatflow(f"fit turned.csv {FIT}", 2).err
    heatflow(f"fit turned.csv {FIT} --layout transposed")
    model = assert_model(square, y)
    assert "--layout" in heatflow("predict model turned.csv p.csv", 2).err
    heatflow("predict model turned.csv p.csv --layout transposed")
    assert_predictions(pd.Series(model.predict(square)))


def test_libsvm(heatflow, table, X):
    X = X.mask(X < 0, 0).set_axis(range(1, 13), axis=1)
    hf.simulate(hf.ingest(pd.DataFrame({"a": range(1, 12), "b": range(2, 13)}), "graph"), "flows")
    dump_svmlight_file(X, table["y"], "train", zero_based=False)
    heatflow("fit train model --graph flows --tol 1e-10")
    model = assert_model(X, table["y"])
    Path("new.svm").write_text("New cases\r\n0 2:1.5\r\n\r\n0\r\n", encoding="utf-16")
    heatflow("predict model new.svm p.csv")
    expected = model.intercept_ + np.array([1.5 * model.coef_[1], 0])
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], expected, atol=1e-3)
    Path("new.svm").write_text("0 0:1 2:1\n")
    assert "does not know" in heatflow("predict model new.svm p.csv").err


def test_sparse_formats_stay_sparse(heatflow, table, X):
    X = X.mask(X < 0, 0)
    tenx(X, "cells")
    h5ad(X, "cells.h5ad")
    dump_svmlight_file(X, table["y"], "cells.svm")
    for name in ("cells", "cells.h5ad", "cells.svm"):
        matrix = load_data(open_data(Request(name, DataFlags()))).features.matrix
        assert sparse.issparse(matrix) and matrix.nnz == np.count_nonzero(X)
    gct(X, "cells.gct")
    expected = hf.estimate_graph(X, n_neighbors=2).to_scipy()
    for name in ("cells", "cells.gct"):
        heatflow(f"estimate-graph {name} graph --neighbors 2 --overwrite")
        assert (hf.load("graph").to_scipy() != expected).nnz == 0


def test_an_h5ad_file_has_its_own_responses(heatflow, flows, table, X, monkeypatch):
    h5ad(X, "cells.h5ad", table[["y"]].assign(kind=np.where(table["y"] > 3, "high", "low")))
    heatflow("fit cells.h5ad model --graph flows --response y --tol 1e-10")
    assert_model(X, table["y"])
    heatflow("fit cells.h5ad classes --graph flows --response kind --loss logistic")
    assert list(hf.load("classes").classes_) == ["high", "low"]
    assert "Did you mean 'kind'" in heatflow("fit cells.h5ad new --response kinds", 2).err
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "hf-distributed[h5ad]" in heatflow("fit cells.h5ad new --response y", 2).err


def test_predict_warns_of_the_layout_that_fit_refuses(heatflow, flows, table, X):
    h5ad(X, "cells.h5ad", table[["y"]])
    fit = "fit cells.h5ad model --graph flows --response y"
    assert "fixes its layout" in heatflow(f"{fit} --layout transposed", 2).err
    heatflow(fit)
    assert "fixes its layout" not in heatflow("predict model cells.h5ad plain.csv").err
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        told = heatflow("predict model cells.h5ad told.csv --layout transposed")
    assert "fixes its layout" in told.err
    assert pd.read_csv("told.csv").equals(pd.read_csv("plain.csv"))


def test_anndata_objects(X):
    obs, var = pd.DataFrame(index=X.index), pd.DataFrame(index=X.columns)
    matrix, names, ids = from_anndata(anndata.AnnData(sparse.csr_matrix(X), obs, var)[5:9, ::2])
    assert (names.to_pylist(), ids.to_pylist()) == (list(X)[::2], list(X.index[5:9]))
    np.testing.assert_array_equal(matrix.toarray(), X.iloc[5:9, ::2])


def test_repeated_symbols_go_by_their_ids(heatflow, flows, X):
    tenx(X.rename(columns={"g11": "g10"}), "cells")
    assert "2 features of cells share their 'symbol'" in heatflow(f"fit cells {FIT}").err
    assert {"g9", "ENSG10", "ENSG11"} < set(hf.load("model").feature_names_in_)


def without_last_line(path):
    data = Path(path).read_bytes()
    data = gzip.decompress(data) if path.endswith(".gz") else data
    Path(path).write_bytes(b"".join(data.splitlines(True)[:-1]))


def test_bad_data(heatflow, flows, X):
    for name in ("old.gct", "series_matrix.txt.gz", "cells", "cells.h5ad"):
        FORMS[name](X, name)
    for name in ("old.gct", "series_matrix.txt.gz", "cells/barcodes.tsv"):
        without_last_line(name)
    tenx(X, "claims")
    banner = "%%MatrixMarket matrix coordinate real general"
    Path("claims/matrix.mtx.gz").write_text(f"{banner}\n12 60 {10**12}\n1 1 1\n")
    with h5py.File("cells.h5ad", "a") as root:
        del root["X"]
        root.create_dataset("X", (10**6, 10**6), "f8", chunks=True)
    X.rename(str.upper).T.to_csv("upper.csv")
    X.rename(columns={"g1": "g0"}).T.to_csv("twice.csv")
    X.rename(index={"s01": "s00"}).to_csv("again.csv")
    X.mask(X.iloc[3, 2] == X).T.to_csv("gap.csv")
    Path("bad.svm").write_text(f"1 1:2\n1 2:1\n0 {2**40}:1\n1 1:1\n")
    for name, words in {
        "old.gct": "declares 12 features and has 11",
        "series_matrix.txt.gz": "cut off",
        "cells": "60 columns, and has 59",
        "claims": "limit",
        "cells.h5ad": "limit",
        "upper.csv": "are one sample, spell them alike",
        "twice.csv": "repeated or empty: 'g0'",
        "again.csv": "repeats the samples 's00'",
        "gap.csv": "row 4, column 's03': the value is missing",
    }.items():
        assert words in heatflow(f"fit {name} {FIT}", 2).err
    assert "bad.svm, row 3" in heatflow("fit bad.svm model", 2).err
    assert "--response" in heatflow("fit wide.csv model", 2).err
    assert not Path("model/manifest.json").exists()


def test_tcga_with_genes_in_its_rows(heatflow, real_data):
    source = real_data / "tcga/expression.csv.gz"
    table = pd.read_csv(source, index_col="sample")
    table.pop("er_negative").sample(frac=1, random_state=0).to_csv("phenotype.csv")
    table.T.rename_axis("gene").to_csv("genes.csv")
    heatflow(f"ingest {real_data}/tcga/edges_kegg.csv graph")
    flags = "--graph graph --response er_negative --loss logistic --alpha 0.1"
    heatflow(f"fit {source} wide --id sample {flags}")
    done = heatflow(f"fit genes.csv turned --responses phenotype.csv {flags}")
    assert "520 samples matched" in done.out
    wide, turned = hf.load("wide"), hf.load("turned")
    assert wide.coef_.any() and list(wide.feature_names_in_) == list(turned.feature_names_in_)
    np.testing.assert_allclose(turned.coef_, wide.coef_, atol=1e-8)
