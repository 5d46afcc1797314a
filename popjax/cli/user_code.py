"""Loads a class or function from a user's Python file, named as `file.py:Name`."""

import hashlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from popjax.core.errors import PopjaxError, check_choice

#: The users' files that have been run, so that an error in one can be reported by its line.
loaded_files: set[str] = set()


def names_a_file(name: str) -> bool:
    """Whether `name` points into a Python file."""
    return name.endswith(".py") or ".py:" in name


def _load_module(path: Path) -> ModuleType:
    source = path.read_bytes()
    name = f"{path.stem}_{hashlib.sha256(bytes(path) + source).hexdigest()[:8]}"
    if name not in sys.modules:
        try:
            code = compile(source, str(path), "exec")
        except SyntaxError as error:
            raise PopjaxError(f"{path}, line {error.lineno}: {error.msg}.") from None
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        loaded_files.add(str(path))
        # As when the file is run as a script, it can import its neighbours.
        sys.path.append(str(path.parent))
        try:
            exec(code, vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def load_user_object(name: str, folder: Path) -> object:
    """Run the file in `name`, a path from `folder` or else from here, and return what it names."""
    file, _, attribute = name.rpartition(".py:")
    if not file or not attribute:
        raise PopjaxError(f"Say which class of {name} to use, as in '{name.rstrip(':')}:MyModel'.")
    relative = Path(f"{file}.py").expanduser()
    path = next((p for p in (folder / relative, relative) if p.is_file()), None)
    if path is None:
        raise PopjaxError(
            f"There is no file {folder / relative}. A study's paths start from its own folder."
        )
    module = _load_module(path.resolve())
    if not hasattr(module, attribute):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        check_choice("class or function", attribute, own, path.name)
    return getattr(module, attribute)
