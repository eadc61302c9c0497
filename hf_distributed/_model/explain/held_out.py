"""A search's held-out predictions as a table, in the terms of the user's own data."""

import pandas as pd

from ..._runtime.errors import InputError
from ..record.fitted import Fitted
from .scores import held_out_of


def held_out_frame(record: Fitted) -> pd.DataFrame:
    """A row for each sample and each fold that held it out. Older models kept no ids."""
    if (held := held_out_of(record)) is None:
        raise InputError("This model was stored without its held-out predictions. Fit it again.")
    predicted = record.predictions(held.scores)
    columns = {"id": None if held.ids is None else held.ids.to_pandas(), "fold": held.folds}
    if record.classes is not None:
        columns |= {"response": record.classes[held.y[:, 0].astype(int)], "prediction": predicted}
        chances = zip(record.classes.tolist(), record.probabilities(held.scores).T, strict=True)
        columns |= {f"probability_{label}": chance for label, chance in chances}
    elif record.kind == "survival":
        columns |= {"response": held.y[:, 0], "event": held.y[:, 1] > 0, "prediction": predicted}
    elif (names := record.row_names) is None:
        columns |= {"response": held.y[:, 0], "prediction": predicted}
    else:
        for stem, values in (("response", held.y), ("prediction", predicted)):
            columns |= {f"{stem}_{name}": v for name, v in zip(names, values.T, strict=True)}
    return pd.DataFrame(columns)
