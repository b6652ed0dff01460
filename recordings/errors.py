"""The one exception for anything wrong with what a user gave us."""


class InputError(ValueError):
    """A file or argument cannot be used. The message names the file, the place and the remedy."""
