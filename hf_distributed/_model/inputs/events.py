"""Reading a survival response: which column is the time, and which value is the event."""

import re

import numpy as np
import pandas as pd

from ..._runtime.errors import InputError, some
from ..._tables.user_types import SideLike

_EVENT_NAME = re.compile(r"event|status|cens|dead|death|died|deceased|observed|fail|relapse")
_TIME_NAME = re.compile(r"time|duration|day|week|month|year|follow")
# Under such a name, a 1 or a "yes" may well mean that the event was not seen.
_DOUBTFUL_NAME = re.compile(r"cens|alive|living|survived|survivor|event.?free")
_YES_OR_NO = {"0", "1", "2", "yes", "no"}
_EVENT_WORDS = {"dead", "deceased", "died", "death", "event", "failed", "failure", "yes"}
_CENSORED_WORDS = {"alive", "living", "censored", "no event", "no"}
_CODED = re.compile(r"([01])\s*:.+")  # as in cBioPortal's "1:DECEASED"
R_CODING = "1/2"  # as in R's survival package, where 1 is censored and 2 is the event
_ASK = "Say which value is the event with event_value (--event-value)."


def read_events(y: SideLike, event_value: object, coding: str | None = None) -> np.ndarray:
    """A row for each sample: its time, and 1 if the event was seen then or 0 if it was censored.

    `coding` is what `event_coding` gave for the training data. It decides what a column of
    nothing but 1s means, which that column cannot show.
    """
    frame = _as_frame(y)
    which = _event_column(frame)
    return np.column_stack(
        [_times(frame.iloc[:, 1 - which]), _events(frame.iloc[:, which], event_value, coding)]
    )


def event_coding(y: SideLike, event_value: object) -> str | None:
    """`R_CODING` if `read_events` takes this y to have R's codes, and otherwise None."""
    frame = _as_frame(y)
    words = {_word(value) for value in frame.iloc[:, _event_column(frame)].unique()}
    return R_CODING if event_value is None and _are_r_codes(words) else None


def _are_r_codes(words: set[str]) -> bool:
    return "2" in words and words <= {"1", "2"}


def is_doubtful(name: object) -> bool:
    """Whether an event column's name leaves in doubt which way round its codes are."""
    return bool(_DOUBTFUL_NAME.search(str(name).lower()))


def in_days(times: pd.Series) -> pd.Series:
    """Durations as numbers of days. Any other times are left as they are."""
    return times / pd.Timedelta(days=1) if times.dtype.kind == "m" else times


def _as_frame(y: SideLike) -> pd.DataFrame:
    if not isinstance(y, pd.DataFrame):
        if hasattr(y, "to_pandas"):
            y = y.to_pandas()
        elif hasattr(y, "__array__"):
            y = np.asarray(y)
        try:
            y = pd.DataFrame(y)
        except (ValueError, TypeError):
            y = pd.DataFrame()
    if y.shape[1] != 2:
        raise InputError(
            f"y must have two columns, a time and an event, but it has {y.shape[1]}. Give a data "
            "frame or a structured array (on the command line, --response TIME --event COLUMN)."
        )
    return y.infer_objects()


def _event_column(frame: pd.DataFrame) -> int:
    """Which of the two columns has the events. The first test that tells them apart decides."""
    columns = [frame.iloc[:, k].dropna() for k in range(2)]
    names = [str(name).lower() for name in frame.columns]
    numeric = [column.dtype.kind in "iufm" for column in columns]
    signs: list[list[int]] = [
        [name in ("event", "status") for name in names],
        [not is_numeric for is_numeric in numeric],
        [column.isin([0, 1]).all() for column in columns],
        # A name with both kinds of word, such as "days_to_death" or "status_5year", says nothing.
        [bool(_EVENT_NAME.search(name)) - bool(_TIME_NAME.search(name)) for name in names],
        [column.isin([0, 1, 2]).all() for column in columns],
    ]
    for first, second in signs:
        if first != second:
            return int(second > first)
    raise InputError(
        f"Cannot tell which of y's columns, {some(frame.columns)}, is the time. Name them 'time' "
        "and 'event'."
    )


def _times(column: pd.Series) -> np.ndarray:
    column = in_days(column)
    if column.dtype.kind not in "iuf":
        raise InputError(
            f"The times of y, in {column.name!r}, must be numbers, not {some(column, 3)}. For "
            "dates, subtract the date at which each sample entered."
        )
    times = column.to_numpy(float, na_value=np.nan)
    if (bad := ~((times >= 0) & (times < np.inf))).any():
        raise InputError(
            f"The time in row {bad.argmax()} of y is {times[bad.argmax()]}. A time must be a "
            "finite number of at least 0. Drop the samples whose time is unknown."
        )
    return times


def _events(column: pd.Series, event_value: object, coding: str | None) -> np.ndarray:
    if (missing := column.isna().to_numpy()).any():
        raise InputError(f"The event in row {missing.argmax()} of y is missing. Drop that sample.")
    codes, values = pd.factorize(column)
    words = [_word(value) for value in values]
    if event_value is not None:
        if _word(event_value) not in words and len(words) > 1:
            raise InputError(
                f"event_value={event_value!r} is not among y's events, which are {some(values)}."
            )
        return np.array([word == _word(event_value) for word in words], float)[codes]
    listed = f"y's event column, {column.name!r}, holds {some(values)}."
    if is_doubtful(column.name) and set(words) <= _YES_OR_NO:
        raise InputError(f"{listed} Such a name is used both ways round. {_ASK}")
    if len(words) > 2:
        raise InputError(f"{listed} {_ASK} The others then count as censored.")
    # True is an event under any coding, although it is read as 1.
    only_ones = words == ["1"] and str(values[0]).strip().lower() != "true"
    if _are_r_codes(set(words)) or (only_ones and coding == R_CODING):
        return np.array([word == "2" for word in words], float)[codes]
    meanings = [_meaning(word) for word in words]
    if None in meanings or len(set(meanings)) < len(meanings):
        raise InputError(f"{listed} {_ASK}")
    return np.array(meanings, float)[codes]


def _word(value: object) -> str:
    """A value as text, so that 1, 1.0, True and "1" are alike."""
    word = str(value).strip().lower()
    return {"true": "1", "false": "0"}.get(word, word.removesuffix(".0"))


def _meaning(word: str) -> bool | None:
    if coded := _CODED.fullmatch(word):
        word = coded[1]
    if word == "1" or word in _EVENT_WORDS:
        return True
    return False if word == "0" or word in _CENSORED_WORDS else None
