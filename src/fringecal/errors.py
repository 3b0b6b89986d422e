"""The error that users are meant to read."""


class InputError(ValueError):
    """A config, file or observation that cannot be used. The message names the place, cause and mend."""
