"""What a user can say about a text file, in place of our guesses."""

import codecs
from dataclasses import dataclass

from .._runtime.errors import InputError, check_choice, check_integer

_SEPARATOR_NAMES = {
    "\\t": "\t",
    "tab": "\t",
    "\\s+": " ",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
}


@dataclass(frozen=True)
class TextOptions:
    """How delimited text is written. `None` leaves the matter to be guessed."""

    sep: str | None = None
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None

    def __post_init__(self) -> None:
        if self.sep is not None:
            sep = _SEPARATOR_NAMES.get(str(self.sep), str(self.sep))
            if len(sep) != 1 or not sep.isascii() or sep.isalnum() or sep in '"\r\n\0':
                raise InputError(
                    f"sep= (--sep) must be one punctuation mark, 'tab' or 'space', not {sep!r}."
                )
            object.__setattr__(self, "sep", sep)
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError(
                f"header= (--header, --no-header) must be True or False, not {self.header!r}. "
                "To pass over rows above the header, use skip_rows= (--skip-rows)."
            )
        if self.encoding is not None:
            try:
                "".encode(self.encoding)  # refuses codecs such as base64, too
                object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"encoding= (--encoding) must name a text encoding such as 'utf-8' or "
                    f"'cp1252', not {self.encoding!r}."
                ) from None
        if self.decimal is not None:
            check_choice("decimal= (--decimal)", self.decimal, ".,")
        if self.skip_rows is not None:
            check_integer("skip_rows= (--skip-rows)", self.skip_rows, 0)


GUESS = TextOptions()
