"""Results that are tables: they show as one in a notebook, and become a DataFrame."""

import html
from typing import Any

from kras.errors import InputError

_SHOWN_ROWS = 12


class Tabular:
    """A result with a `table`."""

    def table(self) -> tuple[list[str], list[tuple]]:
        """Returns the names of the columns, and the rows."""
        raise NotImplementedError

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_frame needs pandas: pip install pandas") from None
        header, rows = self.table()
        return pandas.DataFrame(rows, columns=header)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Any) -> str:
            texts = (
                "" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)
                for cell in cells
            )
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>' for text in texts)
                + "</tr>"
            )

        header, rows = self.table()
        more = f"<p>and {len(rows) - _SHOWN_ROWS} more rows</p>" if len(rows) > _SHOWN_ROWS else ""
        body = "".join(line("td", row) for row in rows[:_SHOWN_ROWS])
        return f"<table>{line('th', header)}{body}</table>{more}"
