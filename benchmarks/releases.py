"""Running an earlier release of this package, from the repository's history, as a peer."""

import subprocess
import sys

import pandas as pd
from common import HERE, WORK

FIRST, SECOND = "81ba85a", "106687f"


def run_release(commit, program, cases):
    """Run `program` on that release. It replaces the pickle `sys.argv[1]` with its answer."""
    folder = WORK / f"release-{commit}"
    if not folder.exists():
        folder.mkdir()
        command = ["git", "archive", commit, "hf_distributed"]
        archive = subprocess.check_output(command, cwd=HERE.parent)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    pd.to_pickle(cases, folder / "cases.pickle")
    subprocess.run([sys.executable, "-c", program, "cases.pickle"], cwd=folder, check=True)
    return pd.read_pickle(folder / "cases.pickle")
