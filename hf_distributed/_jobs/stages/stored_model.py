"""A stored model, with what its manifest says of the table that it was fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.base import fitted_record
from ..._model.inputs.ids import look_up
from ..._model.load import open_model
from ..._model.record.fitted import Fitted
from ..._model.record.prediction import Linear
from ..._runtime.errors import InputError
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import Manifest, fits, read_manifest
from ..._tables.features.long import Reading, older_reading
from ..inputs.joining import strings


@dataclass(frozen=True)
class StoredModel:
    """Only a model that a command fitted knows its columns, its layout and its covariates."""

    path: str
    record: Fitted
    manifest: Manifest
    lenient: bool  # as in `Linear`

    @classmethod
    def at(cls, path: str, lenient: bool = False) -> "StoredModel":
        folder = open_folder(path)
        manifest = read_manifest(folder, "model")
        return cls(str(folder), fitted_record(open_model(folder, manifest)), manifest, lenient)

    @cached_property
    def columns(self) -> dict[str, str]:
        """The column that had each role, such as "id" or "offset"."""
        info = self.manifest.info
        given = info["columns"] if fits(info, {"columns": dict}) else {}
        given = given | {"event": self.manifest.parameters.get("event")}
        return {role: name for role, name in given.items() if isinstance(name, str)}

    @property
    def responses(self) -> list[str]:
        """The columns that the model predicts, if it knows them."""
        name = self.columns.get("response") or self.record.response_name
        return [name] if name else list(self.record.response_r2 or ())

    @property
    def offset(self) -> str | None:
        """The column of the offsets, if the fit had any. A fit in Python names none."""
        return self.columns.get("offset") or ("offset" if self.linear.training.offset else None)

    @property
    def layout(self) -> object:
        return "long" if self.manifest.info.get("long") else self.manifest.info.get("layout")

    @property
    def _reading(self) -> Reading | None:
        if fits(self.manifest.info, {"reading": dict}):
            return dict(self.manifest.info["reading"])
        return older_reading(self.columns) if self.layout == "long" else None

    @property
    def covariates(self) -> list[str]:
        """The features that the fit took from the responses' file."""
        info = self.manifest.info
        return list(map(str, info["covariates"])) if fits(info, {"covariates": list}) else []

    @cached_property
    def linear(self) -> Linear:
        """The part of the model that scores DATA."""
        names, ids = strings(self.covariates), self.record.coefficients.ids
        places = np.full(len(names), -1)
        for start, shard in zip(ids.starts, ids if len(names) else (), strict=False):
            at = look_up(names, shard)
            places[at >= 0] = start + at[at >= 0]
        if (places < 0).any():
            raise InputError(f"{self.path} lists covariates that it does not have. Fit it again.")
        linear, beside = Linear.of(self.record), tuple(places.tolist())
        return replace(linear, fitted_reading=self._reading, beside=beside, lenient=self.lenient)

    @cached_property
    def effects(self) -> dict[str, np.ndarray]:
        """The coefficients of each of `covariates`, unless they are all zero."""
        places = np.array(self.linear.beside, int)
        coef = np.column_stack([row.take(places) for row in self.record.coefficients.rows])
        return {name: row for name, row in zip(self.covariates, coef, strict=True) if row.any()}
