"""What a fit takes from the model that `start_from` names."""

from dataclasses import asdict, dataclass

import numpy as np

from ..._runtime.errors import InputError
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import JsonObject, read_manifest
from ..._runtime.store.urls import PathLike
from ..._solve.objective.losses import Poisson
from .fitted import Fitted
from .parameters import INHERITED, Parameters
from .search import Candidate
from .storage import read_model, refusing_nonsense


@dataclass(frozen=True)
class Earlier:
    """An earlier model's record, and the parameters of its estimator."""

    record: Fitted
    parameters: Parameters

    @classmethod
    def at(cls, path: PathLike) -> "Earlier":
        folder = open_folder(path)
        if (manifest := read_manifest(folder)).kind != "model":
            raise InputError(
                f"start_from needs a model, but {folder} holds a stored {manifest.kind}."
            )
        with refusing_nonsense(folder):
            return cls(*read_model(folder, manifest))

    @property
    def settings(self) -> JsonObject:
        """The parameters that give its penalty in an estimator that does not search."""
        record = self.record
        settings = {name: self.parameters.get(name, unset) for name, unset in INHERITED.items()}
        settings |= record.inherited or {}
        settings |= {"alpha": record.alpha, "t": record.t, **asdict(record.penalty)}
        settings["all_vertices"] = None if record.added is None else True
        if record.search is not None:
            settings |= record.search.chosen.extras()
        if record.flows is not None:
            settings |= {"n_walks": record.flows.n_walks, "laplacian": record.flows.laplacian}
        return {name: np.asarray(value).item() for name, value in settings.items()}

    @property
    def candidate(self) -> Candidate:
        settings = self.settings
        power = settings["scale_power"] if settings["standardize"] else 0.0
        return Candidate(self.record.t, self.record.penalty, settings["n_reweights"], power)

    def filling(self, parameters: Parameters) -> JsonObject:
        """Its settings for those of `parameters` that are at their defaults, where they differ."""
        unset = {name for name in INHERITED if parameters.get(name, ...) == INHERITED[name]}
        if not {"standardize", "scale_power"} <= unset:  # together they are one choice
            unset -= {"standardize", "scale_power"}
        if (parameters.get("loss") == Poisson.name) != (self.record.loss == Poisson.name):
            unset -= {"alpha"}  # it is in the units of another link
        return {
            name: value
            for name, value in self.settings.items()
            if name in unset and value != INHERITED[name]
        }

    def mixing(self, classes: np.ndarray | None, names: list[str] | None) -> np.ndarray:
        """The matrix that turns its rows of coefficients into those of these classes or responses.

        A row of zeros stands for one that it does not know.
        """
        record = self.record
        if classes is None or record.classes is None:
            ours, theirs = names or [""], record.row_names or [record.response_name or ""]
            same = np.array([[name == other for other in theirs] for name in ours], float)
            return np.eye(len(ours)) if len(ours) == len(theirs) and not same.any() else same
        theirs = record.classes.tolist()
        same = np.array([[label == other for other in theirs] for label in classes.tolist()], float)
        if len(theirs) == 2:  # the one row is the second class against the first
            same = same @ [[-1.0], [1.0]]
        return (same[1:] - same[:1]) / 2 if len(classes) == 2 else same
