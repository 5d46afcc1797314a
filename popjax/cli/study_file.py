"""Finds a study file and reads its text."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from popjax.core.errors import PopjaxError, unknown_name

_PACKAGE = Path(__file__).parent.parent
_MAX_FILE_BYTES = 50_000_000


def ready_made() -> dict[str, Path]:
    """The studies that ship with popjax, by name."""
    # The wheel holds a copy of the checkout's sweeps/ folder.
    folder = _PACKAGE / "_sweeps" if (_PACKAGE / "_sweeps").is_dir() else _PACKAGE.parent / "sweeps"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_study(name: str) -> Path:
    """The file `name`, or the ready-made study of that name."""
    path, shipped = Path(name).expanduser(), ready_made()
    if path.is_file():
        return path
    stem = name.removesuffix(".toml")
    if stem in shipped:
        return shipped[stem]
    nearby = [str(file) for file in sorted(path.parent.glob("*.toml"))]
    message = unknown_name("study", name, [*nearby, *shipped]).partition(" Choose from")[0]
    raise PopjaxError(f"{message} Give a study file, or a name that `popjax studies` lists.")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a study file, as any text editor may have saved it."""
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise PopjaxError(f"{path} is over 50 MB, too large for a study. Give a .toml study file.")
    data = path.read_bytes()
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if utf16 else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise PopjaxError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise PopjaxError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, write decimals "
            "as 0.5, and give each key once."
        ) from None
