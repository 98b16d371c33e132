"""The file: written whole or not at all, and read with a clear error for any damage."""

import json
import os
import stat
import uuid
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from mixedglm._types import Array
from mixedglm._version import __version__
from mixedglm.fitting.fit import Fit
from mixedglm.inference.many.collection import Collection
from mixedglm.saving.codecs import UnknownKey
from mixedglm.saving.many import read_many, write_many
from mixedglm.saving.migrations import MIGRATIONS
from mixedglm.saving.schema import read_fit, write_fit
from mixedglm.saving.without_rows import read_derived, write_derived

FORMAT, VERSION = "mixedglm-fit", 2
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


class FormatError(ValueError):
    """A file is not a saved fit, is damaged, or comes from a newer release.

    Examples
    --------
    >>> import mixedglm as mg
    >>> try:
    ...     mg.load(mg.__file__)
    ... except mg.FormatError:
    ...     print("not a saved fit")
    not a saved fit
    """


def write(fits: Fit | Collection, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure never leaves half a file. A link is followed."""
    arrays: list[Array] = []
    document = {"format": FORMAT, "version": VERSION, "written by": __version__}
    fit = fits if isinstance(fits, Fit) else fits.template.fit
    document |= write_fit(fit, arrays) | {"derived": write_derived(fit, arrays)}
    if isinstance(fits, Collection):
        document["many responses"] = write_many(fits, arrays)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with _created_like(temporary, target) as stream:
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("fit.json", json.dumps(document, allow_nan=False))
                for at, array in enumerate(arrays):
                    with archive.open(f"arrays/{at}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        if error.filename != str(temporary):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _created_like(path: Path, target: Path) -> IO[bytes]:
    """A new file that has the owner and the permissions of `target`, if that exists, before it holds anything."""
    if not target.exists():
        return open(path, "xb")
    known = target.stat()
    path.touch(0o600, exist_ok=False)
    stream = open(path, "wb")  # noqa: SIM115 (the caller closes it)
    if hasattr(os, "chown"):
        for owner, group in ((-1, known.st_gid), (known.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(known.st_mode))
    return stream


def read(path: str | os.PathLike[str]) -> Fit | Collection:
    name = repr(os.fspath(path))
    with open(path, "rb") as stream:
        try:
            document, arrays = _contents(stream, name)
            derived = read_derived(document.pop("derived"), arrays)
            many = document.pop("many responses", None)
            fit = read_fit(document, arrays)
            fit.memo = derived
            return fit if many is None else read_many(fit, many, arrays)
        except FormatError:
            raise
        except UnknownKey as error:
            raise FormatError(f"{name} holds {error.args[0]!r}, from a newer mixedglm; upgrade to open it.") from None
        except _DAMAGE as error:
            raise FormatError(f"{name} is damaged or is not a saved mixedglm fit: {error}") from error


def _contents(stream: IO[bytes], name: str) -> tuple[dict[str, Any], list[Array]]:
    """The document in the current version, without its heading, and the arrays."""
    with zipfile.ZipFile(stream) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        document = json.loads(archive.read("fit.json"))
        if document.pop("format") != FORMAT:
            raise KeyError("format")
        if (version := document.pop("version")) > VERSION:
            raise FormatError(
                f"{name} has format version {version}, from a newer mixedglm. This release reads up to version "
                f"{VERSION}; upgrade to open it."
            )
        arrays = []
        for at in range(sum(member.startswith("arrays/") and member.endswith(".npy") for member in archive.namelist())):
            with archive.open(f"arrays/{at}.npy") as member:
                arrays.append(np.lib.format.read_array(member, allow_pickle=False))
    del document["written by"]
    for earlier in range(version, VERSION):
        document = MIGRATIONS[earlier](document, arrays)
    return document, arrays
