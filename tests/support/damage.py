"""A file cut short, or with bytes of its header changed."""

import time

import numpy as np

from parareg import InputError


def require_read_or_refused(path, read, trials=12):
    """Each damaged copy is read, or refused by name, within seconds."""
    sound, rng = path.read_bytes(), np.random.default_rng(0)
    copies = [sound[: int(share * len(sound))] for share in (0, *rng.uniform(size=trials // 3))]
    for _ in range(trials):
        changed = np.frombuffer(sound, "u1").copy()
        places = rng.integers(min(len(sound), 400), size=3)
        changed[places] = rng.choice([*b"0199- \n", 0, 127, 255, rng.integers(256)], 3)
        copies.append(changed.tobytes())
    refused = 0
    for copy in copies:
        path.write_bytes(copy)
        started = time.process_time()
        try:
            read(path)
        except InputError as error:
            refused += 1
            assert path.name in str(error)
        assert time.process_time() - started < 5
    assert refused
