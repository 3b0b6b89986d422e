"""Text as editors and spreadsheets save it."""

import codecs

# What word processors put in place of a space and a minus sign.
TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-"})

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unicode_encoding(start: bytes) -> str:
    """The encoding of a file that begins with these bytes, if it is one of Unicode's."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


# For `errors`. Most legacy code pages agree with Latin-1 on µ, ° and the no-break space between thousands.
LEGACY = "fringecal-legacy"
codecs.register_error(LEGACY, _as_latin_1)


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    text = " ".join(str(value).split()) if value is not None else "empty"
    return text if len(text) <= 60 else text[:57] + "..."
