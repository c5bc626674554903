"""The errors that parareg raises on every rank together."""


class PararegError(Exception):
    """An error with a message for the user, raised on all ranks at once."""


class InputError(PararegError, ValueError):
    """Bad input or usage. The message names the file or option, the cause and the remedy."""


class RunError(PararegError, RuntimeError):
    """A failure that is not the input's fault, such as a full disk."""


class StoppedError(PararegError):
    """The run stopped on request, and left a checkpoint."""


class PararegWarning(UserWarning):
    """Something about the input that the user should know. It is issued on rank 0 only."""
