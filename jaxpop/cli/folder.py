"""The folder that a command writes its results into, where it touches only files of its own.

A command holds a lock on its folder while it runs. Until its work is finished, it also keeps a
*ledger* there of the files that it has written. The same command, repeated, finds its ledger and
carries on. Any other leaves those files alone.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

import jaxpop as jp
from jaxpop.cli.output import csv_text, show_fit, write_report
from jaxpop.core.files import atomic

_RESULTS = ("summary.csv", "fit.nc", "report.html")
_WORKING_FILES = ("checkpoint.npz", "interrupted.nc")
_LOCK = ".jaxpop.lock"


def _numbered(path: Path) -> Iterator[Path]:
    """Yield the path, and then others like it: results, results-2, results-3 and so on."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))


class _Ledger:
    """It holds, for each name that a command has written under, the file that it took."""

    def __init__(self, root: Path, command: object) -> None:
        signature = hashlib.sha256(json.dumps(command, default=str).encode()).hexdigest()[:16]
        self.root, self.path = root, root / f".jaxpop-{signature}.json"
        self.files: dict[str, str] = {}
        #: Whether a fit ran out of time, and so can be carried on from its checkpoint.
        self.is_unfinished = False
        with contextlib.suppress(OSError, ValueError):
            listed = json.loads(self.path.read_text()).items()
            # A ledger is only a file in the folder, so it may not lead outside it.
            self.files = {k: v for k, v in listed if root.resolve() in (root / v).resolve().parents}

    def owns(self, path: Path) -> bool:
        return str(path.relative_to(self.root)) in self.files.values()

    def place_for(self, wanted: Path, may_replace: bool) -> Path:
        """Say where to write. A file that is another's is replaced only with leave."""
        name = str(wanted.relative_to(self.root))
        if name not in self.files:
            path = next(each for each in _numbered(wanted) if may_replace or not each.exists())
            self._disown_elsewhere(path)
            self.files[name] = str(path.relative_to(self.root))
            self._write(self.path, self.files)
        return self.root / self.files[name]

    def _disown_elsewhere(self, path: Path) -> None:
        """Remove the file from other commands' records.

        A file that this command takes is no longer one that another may replace or delete.
        """
        taken = str(path.relative_to(self.root))
        for ledger in set(self.root.glob(".jaxpop-*.json")) - {self.path}:
            with contextlib.suppress(OSError, ValueError):
                files = json.loads(ledger.read_text())
                self._write(ledger, {name: file for name, file in files.items() if file != taken})

    @staticmethod
    def _write(ledger: Path, files: dict[str, str]) -> None:
        with atomic(ledger, overwrite=True) as partial:
            partial.write_text(json.dumps(files))

    def close(self, has_succeeded: bool) -> None:
        """Remove the working files if all is done, and the ledger if nothing is left to resume."""
        if has_succeeded and not self.is_unfinished:
            for name, file in self.files.items():
                if Path(name).name in _WORKING_FILES:
                    (self.root / file).unlink(missing_ok=True)
        elif any((self.root / file).exists() for file in self.files.values()):
            return
        self.path.unlink(missing_ok=True)


def _obstacle(ledger: _Ledger, results: Sequence[str]) -> str | None:
    """Say why a command may not write into a folder without --overwrite."""
    paths = (ledger.root / name for name in (*results, *_WORKING_FILES))
    others = {path.name for path in paths if path.exists() and not ledger.owns(path)}
    if others & set(results):
        return f"{ledger.root} already holds results"
    if others and not ledger.files and "fit.nc" in results:
        return f"{ledger.root / min(others)} is from an unfinished fit by another command"
    return None


@contextlib.contextmanager
def claimed_folder(
    out: str | None,
    default: str,
    overwrite: bool,
    command: object,
    results: Sequence[str] = _RESULTS,
) -> Iterator["Folder"]:
    """Claim a folder before any work starts, so that no finished fit finds its place taken.

    Args:
        out: the folder that the user named. Without one, it is the folder of this command's own
            unfinished run, or else the first free one that is named after `default`.
        command: plain data that is the same for two commands if one can carry on from the other.
    """
    paths: Iterator[Path] = iter([Path(out)]) if out else _numbered(Path(default))
    if not out:
        begun = sorted(Path().glob(f"{default}*/{_Ledger(Path(), command).path.name}"))
        paths = itertools.chain((ledger.parent for ledger in begun), paths)
    for path in paths:
        lock = filelock.FileLock(path / _LOCK, timeout=0)
        try:
            path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            refusal = (
                f"Another command is writing into {path}. Wait for it, or choose another --out."
            )
            continue
        except OSError as error:
            raise jp.JaxpopError(
                f"Cannot make the folder {path}: {error.strerror}. Choose another --out."
            ) from error
        try:
            ledger = _Ledger(path, command)
            if not overwrite and (obstacle := _obstacle(ledger, results)):
                refusal = f"{obstacle}. Choose another --out, or add --overwrite."
                continue
            has_succeeded = False
            try:
                yield Folder(path, overwrite, ledger)
                has_succeeded = True
            finally:
                ledger.close(has_succeeded)
            return
        finally:
            lock.release()
    raise jp.JaxpopError(refusal)


@dataclasses.dataclass
class Folder:
    """Where a command's results go. `claimed_folder` gives one."""

    path: Path
    overwrite: bool
    _ledger: _Ledger
    #: Tables and figures for the report, by caption.
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)

    def within(self, name: str) -> "Folder":
        inner = self.path / name
        taken = [path for k in _RESULTS if (path := inner / k).exists()]
        if not self.overwrite and not all(map(self._ledger.owns, taken)):
            raise jp.JaxpopError(
                f"{inner} already holds results. Choose another --out, or add --overwrite."
            )
        return Folder(inner, self.overwrite, self._ledger)

    def _place(self, name: str) -> Path:
        # Not even --overwrite replaces the working files of another command's unfinished fit.
        return self._ledger.place_for(
            self.path / name, self.overwrite and name not in _WORKING_FILES
        )

    def _write(self, name: str, content: bytes) -> None:
        with atomic(self._place(name), overwrite=True) as partial:
            partial.write_bytes(content)

    def table(self, name: str, caption: str, table: pd.DataFrame) -> None:
        self._write(f"{name}.csv", csv_text(table).encode())
        self.extras[caption] = table

    def figure(self, name: str, caption: str | None, axes: Any) -> None:
        """Save a figure and, if it has a caption, put it in the report."""
        from jaxpop.report.page import png

        image = png(axes)
        self._write(f"{name}.png", image)
        self.extras |= {caption: image} if caption else {}

    def fit(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Run a method with a checkpoint here, if it takes one, and save its draws and summary."""
        if "checkpoint" in inspect.signature(method).parameters:
            options["checkpoint"] = self._place("checkpoint.npz")
        fit = method(*arguments, **options)
        if fit.interrupted:
            partial = self._place("interrupted.nc")
            fit.save(partial, overwrite=True)
            show_fit(fit)
            print(f"The draws so far are in {partial}.")
            raise KeyboardInterrupt
        self._ledger.is_unfinished |= bool(fit.diagnostics.get("unfinished"))
        fit.save(self._place("fit.nc"), overwrite=True)
        self._write("summary.csv", csv_text(fit.summary()).encode())
        return fit

    def report(self, fit: Any, model: Any, title: str) -> None:
        path = self._place("report.html")
        write_report(path, fit, model, True, title=title, extras=self.extras)
        print(f"\nWrote {path}, with the fit and its tables beside it.")
