"""The warnings of a run."""

import warnings

from parareg.errors import PararegWarning
from parareg.spectral.ranks import Comm


class Notes:
    """The run's warnings: issued on rank 0 as they arise, and kept for the summary."""

    def __init__(self, comm: Comm, *, quiet: bool) -> None:
        self.messages: list[str] = []
        self._speaks = comm.rank == 0 and not quiet

    def warn(self, message: str) -> None:
        """Note a message, once."""
        if message not in self.messages:
            self.messages.append(message)
            if self._speaks:
                warnings.warn(message, PararegWarning, stacklevel=2)
