"""Checkpoints on disk: zip files of arrays, whose checksums give away any damage."""

import json
from pathlib import Path

import numpy as np

from pierra._driver.checkpoints import Checkpoint
from pierra._problem.serialisation import flatten, restore
from pierra_service._files import JobFiles, replacing
from pierra_service._logs import log

# Raise this when stored state changes its meaning, and convert the older formats in `_read`.
# A new field with a default needs neither.
FORMAT = 1


def save_checkpoint(files: JobFiles, checkpoint: Checkpoint) -> None:
    tree, arrays = flatten(checkpoint)
    index = json.dumps({"format": FORMAT, "arrays": len(arrays), "tree": tree}).encode()
    latest, previous = files.checkpoints
    with replacing(latest, previous=previous) as file:
        np.savez(file, *arrays, index=np.frombuffer(index, np.uint8))


def load_checkpoint(files: JobFiles) -> Checkpoint | None:
    """The latest checkpoint that is sound, if any is."""
    for path in filter(Path.exists, files.checkpoints):
        details = {"job": files.folder.name, "file": path.name}
        try:
            checkpoint = _read(path)
        except Exception as error:  # Damage can surface in zipfile, NumPy or json, as many types.
            log.warning("checkpoint unusable", extra=details | {"cause": repr(error)})
            path.unlink()
        else:
            log.info("job resumed", extra=details | {"round": checkpoint.loop.rounds})
            return checkpoint
    return None


def _read(path: Path) -> Checkpoint:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        index = json.loads(archive["index"].tobytes())
        if index["format"] != FORMAT:
            raise ValueError(f"it has format {index['format']}")
        return restore(index["tree"], [archive[f"arr_{n}"] for n in range(index["arrays"])])
