"""An event log gives the matrix that pandas makes of it, however its columns and rows lie."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hf_distributed as hf
from hf_distributed._jobs.flags import DataFlags
from hf_distributed._jobs.inputs.loading import load_data
from hf_distributed._jobs.inputs.open import Request, open_data
from hf_distributed._tables.features.long import open_long
from hf_distributed._tables.features.repeats import combine_cells
from hf_distributed._tables.features.wide import SideColumn

USERS, ITEMS = [f"u{k}" for k in (1, 1, 2, 3, 3)], [f"g{k}" for k in (1, 2, 3, 1, 4)]
SECONDS = 1_650_000_000 + 977 * np.arange(5)
AMOUNTS = [2, 1, 5, 3, 4]
FIT = "model --graph flows --responses y.csv --response y --alpha 0.05 --overwrite"


def read(data, responses="users.csv", **flags):
    """The entries that a fit would use, by sample and feature, and all that was loaded."""

    def in_graph(ids):
        return np.array([str(id)[0] in "g7" for id in ids.to_pylist()])

    request = Request(data, DataFlags(**flags), None, [SideColumn("y")], responses, in_graph)
    loaded = load_data(open_data(request))
    X = sparse.coo_array(loaded.features.in_memory().matrix)
    cells = zip(
        loaded.ids.take(X.row).to_pylist(),
        loaded.features.names.take(X.col).to_pylist(),
        strict=True,
    )
    return {cell: value for cell, value in zip(cells, X.data, strict=True) if value}, loaded


def entries(values, users=USERS, items=ITEMS):
    return dict(zip(zip(users, items, strict=True), np.broadcast_to(values, 5), strict=True))


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("users.csv").write_text("user,y\nu1,1\nu2,0.5\nu3,2\n")
    return pd.DataFrame({"user": USERS, "item": ITEMS})


@pytest.mark.parametrize(
    "name, times",
    [
        ("timestamp", SECONDS),
        ("eventTime", SECONDS * 1000),
        ("time", SECONDS + 0.5),
        ("ts", range(5)),
        ("time_of_click", SECONDS),
        ("day", [20240101] * 5),
        ("seen", ["12 March 2024"] * 5),
        ("seen", pd.to_datetime(SECONDS, unit="s")),
    ],
)
def test_a_time_is_not_the_value(log, name, times):
    for at, save, file in [(2, "to_csv", "log.csv"), (0, "to_parquet", "log.parquet")]:
        timed = log.copy()
        timed.insert(at, name, times)
        getattr(timed, save)(file, index=False)
        assert read(file)[0] == entries(1)
    timed.assign(rating=AMOUNTS).to_csv("log.csv", index=False)
    assert read("log.csv")[0] == entries(AMOUNTS)
    assert read("log.csv", value="none")[0] == entries(1)


def test_pairs_in_any_order_with_or_without_a_header(log):
    log.to_csv("log.csv", index=False, header=False)
    log[["item", "user"]].to_csv("turned.csv", index=False)
    log.assign(kind="view", session_id=AMOUNTS).to_csv("more.csv", index=False)
    assert read("log.csv")[0] == read("turned.csv")[0] == entries(1)
    assert read("more.csv", sample="user", feature="item")[0] == read("more.csv")[0] == entries(1)
    numbers = {"user": [1, 2, 3, 4, 5], "item": [71, 72, 73, 71, 74]}
    pd.DataFrame(numbers).to_csv("numbers.csv", index=False)
    pd.DataFrame({"user": numbers["user"], "y": AMOUNTS}).to_csv("users.csv", index=False)
    assert read("numbers.csv")[0] == entries(1, "12345", numbers["item"])


@pytest.mark.parametrize(
    "more",
    [
        {"x": SECONDS},
        {"x": 45_000},
        {"dt": 0.5},
        {"day": AMOUNTS},
        {"event_hour": AMOUNTS},
        {"last_visit": SECONDS},
        {"x": AMOUNTS, "z": 1},
        {"x": AMOUNTS, "ts": 1},
    ],
)
def test_doubtful_values_are_asked_for(log, more):
    log.assign(**more).to_csv("log.csv", index=False)
    with pytest.raises(hf.InputError, match="--value none"):
        read("log.csv", sample="user", feature="item")
    name, values = next(iter(more.items()))
    assert read("log.csv", sample="user", feature="item", value=name)[0] == entries(values)


def test_the_cure_for_doubt_works_with_no_header(log):
    log.assign(x=SECONDS).to_csv("log.csv", index=False, header=False)
    with pytest.raises(hf.InputError, match="--value none"):
        read("log.csv")
    assert read("log.csv", value="none")[0] == entries(1)


def test_a_day_may_still_be_a_sample_and_a_narrow_table_wide(log):
    days = [f"2024-01-0{user[1]}" for user in USERS]
    log.assign(user=days, r=AMOUNTS).rename(columns={"user": "date"}).to_csv("x.csv", index=False)
    pd.DataFrame({"date": sorted(set(days)), "y": 1}).to_csv("days.csv", index=False)
    assert read("x.csv", "days.csv")[0] == entries(AMOUNTS, days)
    Path("x.csv").write_text("user,g1\nu1,71\nu2,72\nu3,73\n")
    assert read("x.csv")[0] == {("u1", "g1"): 71, ("u2", "g1"): 72, ("u3", "g1"): 73}


@pytest.mark.parametrize("repeats", ["sum", "max", "once"])
def test_repeats_meet_across_files_and_pieces(log, repeats, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.rows.pieces.PIECE_ROWS", 4)
    rng = np.random.default_rng(0)
    events = log.assign(n=AMOUNTS).sample(18, replace=True, random_state=0)
    if repeats != "once":
        events["n"] = rng.integers(-9, 0, 18)
    for day in range(3):
        events[day::3].to_parquet(f"day{day}.parquet", index=False, row_group_size=4)
    expected = events.groupby(["user", "item"])["n"].agg(repeats.replace("once", "first"))
    assert read("day*.parquet", repeats=repeats)[0] == expected.to_dict()
    with pytest.raises(hf.InputError, match="--repeats"):
        read("day*.parquet")
    if repeats != "once":
        with pytest.raises(hf.InputError, match="values differ"):
            read("day*.parquet", repeats="once")


@settings(max_examples=30)
@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=2), st.sampled_from(["sum", "max"]))
def test_combining_agrees_with_pandas(rows, repeats):
    events = pd.DataFrame(rows, columns=list("sfv")).eval("v = v - 2")
    halves = [combine_cells(*half.to_numpy().T, repeats) for half in (events[:1], events[1:])]
    found = sorted(zip(*combine_cells(*np.hstack(halves), repeats), strict=True))
    expected = events.groupby(["s", "f"]).v.agg(repeats).reset_index()
    assert found == list(expected.itertuples(index=False, name=None))


def test_new_data_is_read_like_the_old(log):
    rated = log.assign(a=AMOUNTS, b=1)[["a", "b", "item", "user"]]
    like = open_long(rated, sample="user", feature="item", value="a", repeats="max").reading
    assert open_long(rated, like=like).reading == like
    with pytest.raises(hf.InputError, match="fitted on values"):
        open_long(log, like=like)
    with pytest.raises(hf.InputError, match="counted each row as 1"):
        open_long(log.assign(n=2), like=open_long(log).reading)


def test_the_command_and_python_fit_a_log_alike(heatflow, flows, table):
    rng = np.random.default_rng(0)
    events = pd.DataFrame(
        {"name": rng.choice(table.index, 900), "item": rng.choice(table.columns[:12], 900)}
    )
    events.assign(timestamp=1_650_000_000 + np.arange(900)).to_csv("log.csv", index=False)
    y = table["y"].mask(np.arange(60) < 2)
    y.to_csv("y.csv", na_rep="NA")
    assert "Left out: 2" in heatflow(f"fit log.csv {FIT} --repeats sum").err
    info = json.loads(Path("model/manifest.json").read_text())["info"]
    assert info["samples"] == {"matched": 58, "without_response": 2, "without_features": 0}
    assert info["reading"] == {"sample": "name", "feature": "item", "value": None, "repeats": "sum"}
    counts = pd.crosstab(events["name"], events["item"])[2:]
    expected = hf.HeatFlowRegressor("flows", alpha=0.05).fit(counts, y[2:]).coef_
    with pytest.warns(UserWarning, match="2 samples with no response"):
        model = hf.HeatFlowRegressor("flows", alpha=0.05).fit(
            hf.LongTable("log.csv", repeats="sum"), y
        )
    assert expected.any()
    np.testing.assert_allclose([model.coef_, hf.load("model").coef_], [expected] * 2, atol=1e-3)


def test_samples_on_one_side_are_counted(log):
    log.to_csv("log.csv", index=False)
    Path("users.csv").write_text("user,y\nu0,\nu1,1\nu2,NA\nu7,1\nu8,0\n,\n")
    with pytest.warns(UserWarning) as caught:
        found, loaded = read("log.csv")
    assert found == {("u1", "g1"): 1, ("u1", "g2"): 1}
    assert loaded.counts == {"matched": 1, "without_response": 3, "without_features": 2}
    assert "every feature 0" in str(caught[1].message)


@pytest.mark.parametrize(
    "labels, kept", [("yes NA no", "yes no"), ("EU NA AS", "EU NA AS"), ("a none b", "a none b")]
)
def test_a_gap_is_told_from_a_class(log, labels, kept, recwarn):
    log.to_csv("log.csv", index=False)
    pd.DataFrame({"user": ["u1", "u2", "u3"], "y": labels.split()}).to_csv("users.csv", index=False)
    assert list(read("log.csv")[1].columns[0]) == kept.split()


def test_a_wide_table_leaves_out_rows_with_no_response(heatflow, flows, table):
    table["w"] = table["age"] = np.arange(60.0) % 7 + 1
    table.loc[table.index[:3], ["y", "w", "age"]] = np.nan
    table.to_parquet("gaps.parquet")
    table[["y", "w", "age"]].to_csv("y.csv")
    table.iloc[:, :12].T.to_csv("turned.csv")
    full, more = table[3:], "--sample-weight w --unpenalized age"
    expected = hf.HeatFlowRegressor("flows", alpha=0.05, unpenalized=["age"])
    expected.fit(full.drop(columns=["y", "w"]), full["y"], full["w"])
    for line in ("gaps.parquet " + FIT.replace("--responses y.csv", ""), f"turned.csv {FIT}"):
        done = heatflow(f"fit {line} {more}")
        assert "Left out: 3" in done.err and "57 samples matched by id; 3 had no" in done.out
        np.testing.assert_allclose(hf.load("model").coef_, expected.coef_, atol=1e-3)


@pytest.mark.parametrize("box", [pd.Series, np.array])
@pytest.mark.parametrize("kind", [bool, int])
def test_labels_that_pandas_left_as_objects(table, box, kind):
    X, y = table.iloc[:, :3].to_numpy(), (table["y"] > 3).to_numpy(kind)
    plain, boxed = (
        hf.HeatFlowClassifier(t=0).fit(X, v) for v in (y, box(y.tolist(), dtype=object))
    )
    assert boxed.classes_.dtype == plain.classes_.dtype and boxed.score(X, y.astype(object)) > 0.6
    np.testing.assert_array_equal(boxed.coef_, plain.coef_)


@pytest.mark.parametrize("name", ["eventid", "sessionNo", "order_id"])
def test_a_further_id_is_not_the_value(log, name):
    log.assign(**{name: AMOUNTS}).to_csv("log.csv", index=False)
    assert read("log.csv")[0] == entries(1)


def test_numbered_items_before_numbered_users(log):
    users, items = [1, 1, 2, 3, 3], [1, 2, 3, 1, 3]
    pd.DataFrame({"itemId": items, "userId": users}).to_csv("log.csv", index=False)
    Path("users.csv").write_text("user,y\n1,1\n2,0.5\n3,2\n")
    assert read("log.csv")[0] == entries(1, map(str, users), items)
    y = pd.read_csv("users.csv", index_col="user")["y"]
    model = hf.HeatFlowRegressor(t=0, alpha=1e-3).fit(hf.LongTable("log.csv"), y)
    np.testing.assert_allclose(model.predict(hf.LongTable("log.csv")), y, atol=0.01)


def test_a_copy_of_the_response_is_not_the_value(log):
    log.assign(y=[1, 1, 0.5, 2, 2]).to_csv("log.csv", index=False)
    with pytest.raises(hf.InputError, match="name of the response"):
        read("log.csv")
    assert read("log.csv", value="none")[0] == entries(1)


@pytest.mark.parametrize("form", ["g{}|g{}", "g{} g{}", "['g{}', 'g{}']", "g{}\x031\x02g{}\x032"])
def test_lists_in_text_are_not_single_features(heatflow, flows, table, form):
    cells = [form.format(k % 12, k % 5) if k % 2 else "g1" for k in range(60)]
    pd.Series(cells, table.index, name="items").to_csv("x.csv")
    assert "lists of features as text" in heatflow(f"fit x.csv {FIT}", 2).err


def test_ids_of_mixed_types_meet(log):
    pd.DataFrame({"user": [1, 2], "item": [71, 72]}).to_parquet("day1.parquet")
    pd.DataFrame({"user": ["1", "u3"], "item": ["71", "g1"]}).to_parquet("day2.parquet")
    Path("users.csv").write_text("user,y\n1,1\n2,0.5\nu3,2\n")
    expected = {("1", "71"): 2, ("2", "72"): 1, ("u3", "g1"): 1}
    assert read("day*.parquet", repeats="sum")[0] == expected


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("nested", [False, True])
def test_python_leaves_out_missing_responses(table, nested):
    X, y = table.iloc[:, :4], table["y"].mask(np.arange(60) < 3)
    weights = y * 0 + np.arange(60) % 3 + 1  # missing where y is
    data = hf.LongTable(X.reset_index().melt("name", var_name="feature"))
    data = pd.DataFrame({"maps": X.to_dict("records")}, X.index) if nested else data
    model, plain = (hf.HeatFlowRegressor(t=0, alpha=0.05, tol=1e-9) for _ in range(2))
    with pytest.warns(UserWarning, match="Left out: 3 samples with no response"):
        model.fit(data, y, weights)
    plain.fit(X[3:], y[3:], weights[3:])
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-6)
    assert model.score(data, y) == pytest.approx(plain.score(X[3:], y[3:]))
    assert "3 had no response" in str(model.summary())


def test_responses_by_position_must_cover_a_log(table):
    X = table.iloc[:, :4].reset_index(drop=True)
    log = hf.LongTable(X.reset_index().melt("index", var_name="feature"))
    y = np.zeros(60, [("event", bool), ("time", float)])
    y["event"], y["time"] = np.arange(60) % 4 > 0, np.exp(-table["y"])
    model, plain = (hf.HeatFlowSurvival(t=0, alpha=0.05, tol=1e-9) for _ in range(2))
    np.testing.assert_allclose(model.fit(log, y).coef_, plain.fit(X, y).coef_, atol=1e-5)
    with pytest.raises(hf.InputError, match="59 have features but no response"):
        model.fit(log, y[1:])


def test_each_model_of_an_evaluation_reads_the_log_as_its_fit_did(heatflow, flows, table):
    events = pd.read_parquet("long.parquet").rename(columns={"value": "a"}).query("a > 0")
    pd.concat([events, events[::3]]).eval("b = 10 * a").to_csv("log.csv", index=False)
    ways = {"x": "a --repeats max", "y": "b --repeats sum", "z": "none --repeats once"}
    losses = {}
    for name, way in ways.items():
        heatflow(f"fit log.csv {FIT.replace('model', name)} --sample name --value {way}")
        facts = json.loads(heatflow(f"evaluate {name} log.csv --responses y.csv --json").out)
        losses[name] = facts["loss"]
    for name, other in ("xy", "yz", "zx"):
        done = heatflow(f"evaluate {name} log.csv --responses y.csv --against {other} --json")
        assert json.loads(done.out)["against"]["loss"] == pytest.approx(losses[other])
    events.rename(columns={"a": "price"}).to_csv("other.csv", index=False)
    assert "'price' was taken" in heatflow("predict x other.csv p.csv").err


def test_a_log_and_a_list_of_samples_with_no_headers(heatflow, flows, table):
    rows = [f"{name},g{k % 12},{k % 3 + 1},2024-01-01\n" for k, name in enumerate(table.index)]
    Path("log.csv").write_text("".join(rows))
    heatflow(f"fit log.csv {FIT} --sample 0 --feature 1 --value 2")
    Path("new.csv").write_text("ann,g0,2,2024-01-02\nbob,g1,1,2024-01-02\ncy,g2,1,2024-01-02\n")
    heatflow("predict model new.csv p.csv")
    model = hf.load("model")
    coef = pd.Series(model.coef_, model.feature_names_in_)[["g0", "g1", "g2"]]
    expected = model.intercept_ + coef * [2, 1, 1]
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], expected)
    Path("who.txt").write_text("ann\nbob\n")
    assert "is the sample 'ann'" in heatflow("predict model new.csv p.csv --samples who.txt", 2).err


def test_sample_ids_may_be_bytes(heatflow, flows, table):
    ids = [bytes([255, k]) for k in range(60)]
    table.assign(uuid=ids).to_parquet("x.parquet", index=False)
    heatflow("fit x.parquet model --graph flows --response y --id uuid --alpha 0.05")
    heatflow("predict model x.parquet p.parquet")
    assert pd.read_parquet("p.parquet")["uuid"].tolist() == ids


def test_numbered_vertices_are_told_to_take_names(heatflow):
    Path("numbers.csv").write_text("src,dst\n0,1\n")
    heatflow("ingest numbers.csv flows")
    assert "--names" in heatflow(f"fit long.parquet {FIT}", 2).err
