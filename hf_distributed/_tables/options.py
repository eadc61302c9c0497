"""What a user can say about a text file, in place of our guesses."""

import codecs
import re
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
    "ctrl-a": "\x01",
    "soh": "\x01",
}
_ESCAPES = ((r"(?:\\+[xu]|0x|u\+)([0-9a-f]{1,4})", 16), (r"\\+([0-7]{1,3})", 8))


def _separator(spelt: str) -> str:
    """The separator that a name, an escape such as \\001, or a control such as ^A stands for."""
    for escape, base in _ESCAPES:
        if code := re.fullmatch(escape, spelt, re.IGNORECASE):
            return chr(int(code[1], base))
    if re.fullmatch(r"\^[A-Z]", spelt):
        return chr(ord(spelt[1]) - ord("@"))
    return _SEPARATOR_NAMES.get(spelt.lower(), spelt)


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
            sep = _separator(str(self.sep))
            # Several marks are taken as they are, so those of a regular expression are refused.
            plain = re.fullmatch(r'[^a-zA-Z0-9"\r\n\0]|[-:;,|~^#@$%&=<>/!]{2,8}', sep)
            if not plain or not sep.isascii():
                raise InputError(
                    "sep= (--sep) must be one punctuation mark, a run of them such as '::', an "
                    f"escape such as '\\x01', 'tab' or 'space', not {self.sep!r}."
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
