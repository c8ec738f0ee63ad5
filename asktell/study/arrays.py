"""Arrays too large for JSON. Each is a plain .npy file, named by a digest of its content."""

import hashlib
import io
import re
from pathlib import Path

import numpy as np

from asktell.errors import StorageError
from asktell.study import files


class Array:
    """A read-only float64 array, which is read from its `file` only when it is needed."""

    def __init__(self, digest: str, file: Path | None = None, values: np.ndarray | None = None) -> None:
        self.digest, self._file, self._values = digest, file, values

    @classmethod
    def of(cls, values: np.ndarray) -> "Array":
        own = np.array(values, dtype="<f8", order="C")
        own.flags.writeable = False
        return cls(_digest(own), values=own)

    @classmethod
    def at(cls, folder: Path, digest: str) -> "Array":
        if not re.fullmatch("[0-9a-f]{32}", digest):
            raise ValueError(f"{digest!r:.60} is not the name of an array")
        return cls(digest, folder / f"{digest}.npy")

    @property
    def values(self) -> np.ndarray:
        if self._values is None:
            self._values = self._read()
        self._values.flags.writeable = False  # a copy of the study has lost the flag
        return self._values

    def write(self, folder: Path) -> None:
        """Put it in `folder`, synced to the disk. A damaged file of its name is mended."""
        file, content = folder / f"{self.digest}.npy", io.BytesIO()
        if file == self._file:
            return
        np.save(content, self.values, allow_pickle=False)
        if not folder.is_dir():
            folder.mkdir(exist_ok=True)
            files.sync_folder(folder.parent)
        if not files.publish(file, content.getvalue()):
            files.rewrite(file, content.getvalue())

    def _read(self) -> np.ndarray:
        assert self._file is not None
        try:
            values = np.load(io.BytesIO(files.read(self._file)), allow_pickle=False)
            if _digest(values) == self.digest:
                return values
            problem = "its numbers have changed"
        except OSError as error:
            problem = error.strerror or str(error)
        except Exception as error:  # NumPy has many ways to fail on a damaged header
            problem = str(error)
        raise StorageError(
            f"{self._file} cannot be read ({problem}). Restore it from a backup; or retract the run that names it in "
            "events/, and tell that run again."
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _digest(values: np.ndarray) -> str:
    digest = hashlib.sha256(repr((values.dtype.str, values.shape)).encode())
    digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()[:32]
