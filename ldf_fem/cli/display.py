"""Progress on standard error: live on a terminal, and as plain lines in a log."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ldf_fem.progress import LOGGER

QUIET_SECONDS = 7.0


@contextmanager
def showing_progress(is_speaker: bool) -> Iterator[None]:
    """Show the logger's messages for the length of the block."""
    kind = _Live if is_speaker and sys.stderr.isatty() else _Lines
    handler, before = kind(is_speaker), (LOGGER.level, LOGGER.propagate)
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.DEBUG)
    LOGGER.propagate = False
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        handler.close()
        LOGGER.setLevel(before[0])
        LOGGER.propagate = before[1]


def _text(record: logging.LogRecord) -> str:
    return "ldf-fem: warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


class _Lines(logging.Handler):
    """Every message, and the phase whenever there has been none for a while."""

    def __init__(self, is_speaker: bool) -> None:
        super().__init__()
        self._phase, self._ended = "reading the case", threading.Event()
        self._started = self._spoken = time.monotonic()
        if is_speaker:
            threading.Thread(target=self._remind, daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        self._phase = getattr(record, "status", {}).get("phase") or self._phase
        if record.levelno > logging.DEBUG:
            self._say(_text(record))

    def close(self) -> None:
        self._ended.set()
        super().close()

    def _say(self, line: str) -> None:
        self._spoken = time.monotonic()
        with suppress(OSError, ValueError):
            print(line + "\n", end="", file=sys.stderr, flush=True)

    def _remind(self) -> None:
        while not self._ended.wait(self._spoken + QUIET_SECONDS - time.monotonic()):
            if (now := time.monotonic()) >= self._spoken + QUIET_SECONDS:
                self._say(f"  {self._phase} ({now - self._started:.0f} s)")


class _Live(logging.Handler):
    """Messages above one line that shows the phase, the time, the error and any steps."""

    def __init__(self, _: bool) -> None:
        from rich import progress
        from rich.console import Console
        from rich.text import Text

        class Steps(progress.BarColumn):
            def render(self, task: progress.Task) -> Any:
                return super().render(task) if task.total else Text()

        super().__init__()
        console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._display = progress.Progress(
            progress.SpinnerColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[phase]}  {task.fields[error]}", markup=False),
            Steps(),
            progress.TaskProgressColumn(),
            console=console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._task = self._display.add_task("", total=None, phase="reading the case", error="")
        self._display.start()
        console.show_cursor()  # a signal ends the process before it could be given back

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.DEBUG:
            self._display.console.print(_text(record))
        news = dict(getattr(record, "status", {}))
        self._display.update(
            self._task, total=news.pop("steps", None), completed=news.pop("done", None), **news
        )
        if "phase" in news:  # with none, it makes way for the answer
            self._display.start() if news["phase"] else self._display.stop()
            self._display.console.show_cursor()

    def close(self) -> None:
        self._display.stop()
        super().close()
