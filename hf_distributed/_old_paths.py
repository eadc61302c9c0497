"""Where the names that a released pickle can hold are now.

A pickle names a class by its module. Those of the first two releases name private modules, so
importing one of these that is gone gives a module with just the names below.
"""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old module, with its names and the modules that now have them.
MOVED = {
    "_graph.custom": {"Oracle": "_graph.oracle"},
    "_graph.estimate": {"estimate_graph": "_estimate.estimate"},
    "_model.coefficients": {
        "Coefficients": "_model.record.coefficients",
        "Selection": "_model.record.coefficients",
    },
    "_model.coverage": {"Coverage": "_model.record.fitted"},
    "_model.findings": {"Grouping": "_model.explain.findings"},
    "_model.fitted": {
        "Baseline": "_model.record.fitted",
        "Certificate": "_model.record.fitted",
        "Fitted": "_model.record.fitted",
    },
    "_model.held_out_scores": {"Score": "_model.explain.scores"},
    "_model.long_table": {"LongTable": "_model.inputs.long_table"},
    "_model.search_record": {
        "Candidate": "_model.record.search",
        "HeldOut": "_model.record.search",
        "SearchRecord": "_model.record.search",
    },
    "_model.sharded": {
        "HeldShard": "_model.inputs.sharded",
        "Sharded": "_model.inputs.sharded",
        "StoredShard": "_model.inputs.sharded",
    },
    "_model.summary": {"Answer": "_model.explain.summary", "Summary": "_model.explain.summary"},
    "_runtime.fingerprints": {"FilesFingerprint": "_runtime.stage.output"},
    "_runtime.folder": {
        "Folder": "_runtime.store.folder",
        "LocalFolder": "_runtime.store.folder",
        "MemoryFolder": "_runtime.store.folder",
    },
    "_runtime.manifest": {"Manifest": "_runtime.store.manifest"},
    "_runtime.output": {"Site": "_runtime.stage.output"},
    "_solve.penalty": {"Penalty": "_solve.objective.penalty"},
}
_PREFIX = "hf_distributed."


class OldPaths:
    """An import finder and loader for the modules of `MOVED`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Ask for an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__.removeprefix(_PREFIX)].items():
            setattr(module, name, getattr(import_module(_PREFIX + home), name))
