"""What a driver raises. Messages name the command and the remedy; the bench adds the role."""

from packbench.errors import InputError


class InstrumentError(Exception):
    """The instrument refused a command, did not act on it, or is not what the bench file says."""


class LinkError(InstrumentError):
    """No usable reply. The link gets back in step on the next call, so the caller may try again."""


class ReplyError(LinkError):
    """A request went out on a link that was in step, and its reply was missing or garbled."""


class SettingsError(InputError):
    """A driver's name or settings are wrong. Raised before any port is opened."""
