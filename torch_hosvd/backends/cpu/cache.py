"""numba's cache of machine code, changed so that no disk error can stop a kernel from running."""

import logging
import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize

log = logging.getLogger(__name__)
_UNSAVED = "They cannot be kept for the next run: set NUMBA_CACHE_DIR to a folder with room."


class _Checksummed(caching.CompileResultCacheImpl):
    """Entries with a checksum, since damaged machine code would crash or miscompute."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(result))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, entry: tuple[int, bytes]) -> Any:
        checksum, data = entry
        if zlib.crc32(data) != checksum:
            return None
        return super().rebuild(context, pickle.loads(data))


class Cache(caching.FunctionCache):
    """An entry that cannot be read is compiled again, and one that cannot be saved is not."""

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba's own method imports its whole compiler, which loading does not need.
            result = self._load_overload(signature, context)
        except Exception:  # unpickling raises errors of every kind
            result = None
            with suppress(OSError):
                self.flush()  # or a damaged index would fail the saving too
        if result is None:
            log.info("Compiling the CPU kernels. This happens once, and can take a minute.")
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            log.info(_UNSAVED)


class NoCache(caching.NullCache):
    """For a read-only install, where no cache folder is writable either."""

    def load_overload(self, signature: Any, context: Any) -> None:
        log.info("Compiling the CPU kernels. %s", _UNSAVED)
