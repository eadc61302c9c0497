"""The main job on real input: breast tumours' receptor status from expression and pathways."""

import numpy as np
import pandas as pd


def test_tcga(heatflow, real_data, cluster):
    table = pd.read_csv(real_data / "tcga/expression.csv.gz")
    on = f"--scheduler {cluster.scheduler_address}"
    heatflow(f"ingest '{real_data}/tcga/edges_kegg.csv' graph {on}")
    heatflow(f"simulate graph flows {on}")
    held = np.random.default_rng(0).permutation(len(table)) % 5 == 0
    table[~held].to_csv("train.csv", index=False)
    table[held].to_csv("test.csv", index=False)
    columns = "--response er_negative --id sample --loss logistic"
    heatflow(f"fit train.csv model --graph flows {columns} {on}")
    heatflow(f"predict model test.csv predicted.csv {on}")
    both = pd.read_csv("predicted.csv").merge(table[["sample", "er_negative"]])
    assert len(both) == held.sum()
    assert (both["prediction"] != both["er_negative"]).mean() <= 0.10
    selected = pd.read_parquet("model/coefficients.parquet").query("selected")["feature"]
    assert len(selected) and set(selected) <= set(table.columns)
