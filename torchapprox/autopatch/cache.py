"""A folder of recorded patches, with one safetensors file for each, named by its key.

Nobody waits for anybody. A file appears whole, and each read checks its digest. Two processes that miss at
once both fit the model, and the later file replaces the earlier.
"""

import json
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from torchapprox.autopatch.fingerprint import digest
from torchapprox.autopatch.recording import Record
from torchapprox.outputs import replacing

_DEFAULT_GIGABYTES = 20
_READS = 10


@dataclass
class Cache:
    folder: Path
    most_bytes: float

    @classmethod
    def from_environment(cls) -> "Cache":
        """Raises ValueError if the cache is turned off, or its limit is not a number."""
        limit = os.environ.get("TORCHAPPROX_CACHE_GB") or str(_DEFAULT_GIGABYTES)
        gigabytes = math.nan
        with suppress(ValueError):
            gigabytes = float(limit)
        if not gigabytes > 0:
            raise ValueError(f"TORCHAPPROX_CACHE_GB is {limit}, not a number above 0")
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "torchapprox")
        return cls(Path(os.environ.get("TORCHAPPROX_CACHE") or usual).expanduser(), gigabytes * 1e9)

    def read(self, key: str) -> Record | None:
        """None if the entry is absent, unreadable or damaged."""
        path = self.folder / f"{key}.safetensors"
        # safetensors opens a file twice, and another process may replace it in between.
        for _ in range(_READS):
            before = _identity(path)
            if (record := self._read_once(path, key)) or _identity(path) == before:
                return record
        return None

    @staticmethod
    def _read_once(path: Path, key: str) -> Record | None:
        try:
            with safe_open(path, framework="pt") as file:
                metadata, names = file.metadata() or {}, file.keys()
                tensors = {name: file.get_tensor(name) for name in names}
        except (OSError, RuntimeError, SafetensorError):
            return None
        if metadata.get("digest") != _digest(key, metadata.get("record", ""), tensors):
            return None
        with suppress(OSError):
            os.utime(path)  # marks it as recently used
        return Record(tensors, **json.loads(metadata["record"]))

    def write(self, key: str, record: Record) -> None:
        """Raises OSError or ValueError if the entry cannot be kept."""
        size = sum(tensor.nbytes for tensor in record.tensors.values())
        if size > self.most_bytes:
            raise ValueError(f"its {size / 1e9:.2g} GB are over TORCHAPPROX_CACHE_GB")
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        text = json.dumps({"manifest": record.manifest, "warnings": record.warnings})
        metadata = {"record": text, "digest": _digest(key, text, record.tensors)}
        try:
            with replacing(self.folder / f"{key}.safetensors") as staged:
                save_file(_unshared(record.tensors), staged, metadata)
        except SafetensorError as error:
            raise OSError(f"{self.folder} cannot be written: {error}") from error
        self._shrink(spared=key)

    def _shrink(self, spared: str) -> None:
        """Deletes the entries that were used longest ago. Other files stay."""
        entries = []
        for path in self.folder.glob(f"{'[0-9a-f]' * 32}.safetensors"):
            with suppress(OSError):  # another process may have deleted it
                if _is_entry(path):
                    status = path.stat()
                    entries.append((path.stem == spared, status.st_mtime, status.st_size, path))
        room = self.most_bytes
        for is_spared, _, size, path in sorted(entries, reverse=True):
            room -= size
            if room < 0 and not is_spared:
                with suppress(OSError):
                    path.unlink()


def _is_entry(path: Path) -> bool:
    """Other programs name files by a hash too."""
    try:
        with safe_open(path, framework="pt") as file:
            return (file.metadata() or {}).keys() == {"record", "digest"}
    except (RuntimeError, SafetensorError):
        return False


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_ctime_ns
    return None


def _digest(key: str, text: str, tensors: dict[str, Tensor]) -> str:
    names = sorted(tensors)
    shapes = [(name, str(tensors[name].dtype), tensors[name].shape) for name in names]
    return digest(json.dumps([key, text, shapes]), (tensors[name] for name in names))


def _unshared(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """safetensors refuses tensors that share memory, as layers that read one input may."""
    seen, result = set(), {}
    for name, tensor in tensors.items():
        address = tensor.untyped_storage().data_ptr()
        result[name] = (tensor.clone() if address in seen else tensor).contiguous()
        seen.add(address)
    return result
