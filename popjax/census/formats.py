"""R's data files, and the libraries that only some formats need."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import IO

import numpy as np
import pandas as pd

from popjax.census.cells import too_large
from popjax.core.errors import PopjaxError

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_R_HEADER = re.compile(rb"RD[XA][23]\n|X\n\0\0\0[\2\3]")


def optional_library(name: str, needed_for: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise PopjaxError(
            f"The file is {needed_for}, which needs another library. Install that with "
            "pip install 'popjax[formats]', or save the table as .xlsx or .csv."
        ) from None


def r_data(data: bytes, limit: int) -> bytes | None:
    """The unpacked content of an .rda or .rds file, or None if `data` is not one."""
    unpack = next((u for mark, u in _UNPACKERS.items() if data.startswith(mark)), None)
    try:
        with unpack(io.BytesIO(data)) if unpack else io.BytesIO(data) as file:
            if not _R_HEADER.match(head := file.read(8)):
                return None
            content = head + file.read(limit)
    except (OSError, EOFError, lzma.LZMAError, zlib.error):
        return None
    if len(content) > limit:
        raise too_large(f"The file unpacks to over {limit // 10**6} MB")
    return content


def r_frames(data: bytes) -> dict[str, pd.DataFrame]:
    """The data frames and time series in an R file, by name. That of an .rds file is ""."""
    rdata = optional_library("rdata", "an R data file")

    def dates(values: np.ndarray, _: object) -> pd.DatetimeIndex:
        return pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit="D")

    def instants(values: np.ndarray, _: object) -> pd.DatetimeIndex:
        return pd.to_datetime(values, unit="s")

    def series(values: np.ndarray, attributes: dict) -> pd.DataFrame:
        start, _, frequency = attributes["tsp"]
        names = attributes.get("dimnames", [None, ["count"]])[1]
        frame = pd.DataFrame(np.asarray(values).reshape(len(values), -1), columns=list(names))
        return frame.assign(time=start + np.arange(len(values)) / frequency)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates, "POSIXct": instants}
    try:
        with warnings.catch_warnings():
            # They concern classes, such as a tibble's, that are read as plain data frames.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(
                data, extension=".rda" if data[:2] == b"RD" else ".rds"
            )
            found = rdata.conversion.convert(parsed, classes | {"ts": series, "mts": series})
    except Exception as error:  # rdata passes on whatever its parser raises
        raise PopjaxError(
            f"The R file cannot be read ({error!r:.80}). In R, save the table with write.csv."
        ) from None
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise PopjaxError("The R file holds no data frame or time series. Save one with saveRDS.")
    return frames
