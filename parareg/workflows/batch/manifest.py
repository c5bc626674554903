"""The manifest of a batch: which run its folder holds, and whether that ended."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.atomic import write_bytes
from parareg.results.folder import Folder
from parareg.results.identity import Identity
from parareg.settings.catalogue import INPUTS, RUNNING
from parareg.settings.presets import Defaults
from parareg.settings.request import Request
from parareg.version import __version__


@dataclass(frozen=True)
class Manifest:
    """What series.json, template.json or segment.json holds.

    Attributes:
        command: "series", "template" or "segment".
        arguments: The command's own arguments and the options that were given, files aside.
        defaults: The values of all other options, so that an upgrade changes none.
        fingerprints: Of every image that the run reads.
        outcome: What the command returns, once the run has ended.
        begun_by: The release that began the run. The earliest ones did not store it.
    """

    command: str
    arguments: dict[str, Any]
    defaults: dict[str, Any]
    fingerprints: dict[str, str]
    outcome: dict[str, Any] | None = None
    begun_by: str | None = None

    @classmethod
    def of(cls, command: str, own: dict[str, Any], request: Request) -> "Manifest":
        """That of a new run, whose images are still to be read."""
        given = {k: v for k, v in request.given.items() if k not in RUNNING | INPUTS}
        given |= {name: value for name, value in own.items() if value is not None}
        arguments = json.loads(json.dumps(given))
        return cls(command, arguments, request.defaults.to_json(), {}, begun_by=__version__)

    @classmethod
    def read(cls, folder: Path, command: str) -> "Manifest | None":
        """The folder's manifest, if it has one. Not collective."""
        path = folder / f"{command}.json"
        try:
            stored = cls(**json.loads(path.read_bytes()))
            Defaults.from_json(stored.defaults)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"{path} is damaged, or parareg did not write it ({error}); "
                "restore a copy, or start afresh with --overwrite"
            ) from None
        return stored

    def write(self, folder: Folder) -> None:
        """Replace the folder's manifest in one step. Collective."""
        content = json.dumps(vars(self), indent=1).encode()
        write_bytes(folder.path / f"{self.command}.json", content, folder.comm)

    def differences(
        self, fingerprints: dict[str, str] | None, arguments: dict[str, Any]
    ) -> list[str]:
        """What sets a command apart from this run. An argument that it leaves out is as it was."""
        # Each image may have chosen its own value for an option that was not given.
        options = dict.fromkeys(arguments) | self.arguments
        identity = Identity(self.fingerprints, options, Defaults.from_json(self.defaults))
        return identity.differences(fingerprints, arguments)
