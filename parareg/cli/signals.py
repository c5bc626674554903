"""Requests to stop, from a scheduler or a user."""

import signal

from parareg.spectral.launching import starter_wants_a_stop

_received: list[int] = []


def listen() -> None:
    """From now on, USR1 and TERM only leave a note, which a solve reads between iterations."""
    _received.clear()
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, lambda received, _: _received.append(received))


def stop_requested() -> bool:
    """Whether this rank has been asked to stop."""
    return bool(_received) or starter_wants_a_stop()
