"""The error that users are meant to read."""


class InputError(ValueError):
    """A config, file or observation that cannot be used. The message names the place, cause and mend."""


def one_line(text: object) -> str:
    """Text from a user's file as a terminal may show it: line breaks and control characters are escaped."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def refusal(error: InputError | OSError) -> str:
    """The one line that goes with status 2."""
    if isinstance(error, OSError) and error.filename:
        return one_line(f"{error.filename}: {error.strerror}")
    return one_line(error)
