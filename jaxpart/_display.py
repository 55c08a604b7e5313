"""How results print, and progress bars."""

import html
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")


class Tabulated:
    """Gives a result a short table, as text and in Jupyter, from its `_rows`."""

    def _rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _title(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        rows = self._rows()
        width = max((len(name) for name, _ in rows), default=0)
        return "\n".join([self._title(), *(f"  {name:<{width}}  {text}" for name, text in rows)])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'
        body = "".join(
            f"<tr>{cell.format('th', html.escape(name))}{cell.format('td', html.escape(text))}</tr>"
            for name, text in self._rows()
        )
        return f"<table><caption>{self._title()}</caption>{body}</table>"


# Work shorter than this shows no bar.
_QUIET_SECONDS = 2.0


def progress_bar(show: bool | None, description: str, total: int | None = None, unit: str = "it") -> Any:
    """A tqdm bar. `show=None` shows it in a terminal or a notebook, and keeps logs clean."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar, which serves.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    delay = 0.0 if show else _QUIET_SECONDS
    if show is None:
        show = "ipykernel" in sys.modules or sys.stderr.isatty()
    # Without this tqdm starts a thread that never ends.
    bar = type("Bar", (tqdm,), {"monitor_interval": 0})
    return bar(desc=description, total=total, unit=unit, disable=not show, delay=delay, leave=False)


def with_progress(items: Iterable[Item], show: bool | None, description: str, unit: str) -> Iterator[Item]:
    """The items, counted on a bar, for a loop that may end at any of them."""
    with progress_bar(show, description, unit=unit) as bar:
        for item in items:
            yield item
            bar.update()
