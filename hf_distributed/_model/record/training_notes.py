"""What a model remembers of its training rows, so that it can tell when new rows are amiss."""

from dataclasses import dataclass

import numpy as np

from ..._runtime.store.manifest import COUNT, list_of

_WITNESSES = 32  # on each side of the mean response
_LEAST_FOUND = 3
_CLOSE = 1e-9  # of the largest linear predictor; summing in another order moves one far less

NOTES = {
    "offset": bool,
    "covariates": list_of(COUNT),
    "complete": list_of(COUNT),
    "witnesses": list_of(lambda pair: list_of(float)(pair) and len(pair) == 2),
}


@dataclass(frozen=True)
class TrainingNotes:
    """`covariates` are the unpenalised columns, and no sample lacked those that are `complete`.

    A *witness* is a training row's linear predictor, which no other row shared, and its response.
    """

    offset: bool
    covariates: list[int]
    complete: list[int]
    witnesses: list[list[float]]

    @classmethod
    def of(
        cls, f: np.ndarray, y: np.ndarray, offset: np.ndarray, free: np.ndarray, zeros: np.ndarray
    ) -> "TrainingNotes":
        """`f` and `y` are as a loss has them. `zeros` marks the zeros of the `free` columns."""
        scores, response = _one_score(f), y[0]
        order = np.argsort(scores)
        apart = np.diff(scores[order]) > 2 * _CLOSE * np.abs(scores).max()
        alone = np.sort(order[np.r_[True, apart] & np.r_[apart, True]])
        high = response[alone] > response.mean()  # so that a rare class has its witnesses too
        sides = [rows[:: len(rows) // _WITNESSES + 1] for rows in (alone[high], alone[~high])]
        witnesses = np.column_stack([scores, response])[np.concatenate(sides)]
        complete = free[~zeros.any(axis=0)]
        return cls(bool(offset.any()), free.tolist(), complete.tolist(), witnesses.tolist())

    def share_seen(self, f: np.ndarray, y: np.ndarray) -> float:
        """Estimate the share of the training rows that are among some labelled rows.

        The same features with new responses are new rows, so one changed response makes it 0.
        """
        if not self.witnesses:
            return 0.0
        scores, (marks, responses) = _one_score(f), np.array(self.witnesses).T
        order, margin = np.argsort(scores), _CLOSE * np.abs(marks).max()
        lows, highs = np.searchsorted(scores[order], [marks - margin, marks + margin])
        agreed = [
            np.isclose(y[0, order[low:high]], response, atol=0).any()
            for low, high, response in zip(lows, highs, responses, strict=True)
            if low < high
        ]
        return len(agreed) / len(marks) if len(agreed) >= _LEAST_FOUND and all(agreed) else 0.0


def _one_score(f: np.ndarray) -> np.ndarray:
    """A number for each sample that a shift of all the classes' predictors leaves as it is."""
    return np.asarray(f[0] if len(f) == 1 else f[0] - f[-1])
