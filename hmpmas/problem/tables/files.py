"""The files that a problem has read. It keeps their bytes, so that it loads again after they are gone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hmpmas.errors import InputError
from hmpmas.problem import limits
from hmpmas.problem.mistakes import Mistake, quote
from hmpmas.problem.text import read_bytes


@dataclass
class Files:
    """By their names in the problem. One that is not `kept` is looked for in `folder`; a stored problem has none."""

    folder: Path | None = None
    kept: Mapping[str, bytes] = field(default_factory=dict)
    used: dict[str, bytes] = field(default_factory=dict)

    def again(self) -> Files:
        """For another load, which may use other files."""
        return Files(self.folder, {**self.kept, **self.used})

    def read(self, name: str, or_here: bool = False) -> bytes:
        """With `or_here` the working folder comes second, as suits a name from the command line."""
        if name not in self.used:
            self.used[name] = self.kept[name] if name in self.kept else self._from_disk(name, or_here)
        return self.used[name]

    def _from_disk(self, name: str, or_here: bool) -> bytes:
        if not name.isprintable():
            raise Mistake(
                f"the path {quote(name)}", "printable characters", "in a Windows path, write / for \\"
            )
        if "://" in name:
            raise Mistake(f"the address {quote(name)}", "a file", "download it, and give its path")
        folders = [*filter(None, [self.folder]), *[Path()] * or_here]
        if not folders:
            raise Mistake(quote(name), "one of the tables that are stored with the problem")
        paths = [folder / spelling for folder in folders for spelling in (name, name.replace("\\", "/"))]
        path = next((path for path in paths if _exists(path)), paths[0])
        try:
            if _exists(path) and not path.is_file():
                raise InputError(f"{quote(path)} is not an ordinary file.")
            return read_bytes(path, limits.TABLE_BYTES)
        except InputError as error:
            fix = str(error).removesuffix(".")
            raise Mistake(quote(name), "a table, with its path from the problem file's folder", fix) from None


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):
        return False
