"""A figure that needs neither pyplot nor a screen."""

import io
import os
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.text import Text

_DPI = 110


class InlineFigure(Figure):
    """Shows in a notebook even if pyplot was never loaded."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_DPI)
        return image.getvalue()

    def finished(self, path: str | os.PathLike | None) -> Figure:
        """Itself, written to the path if there is one. Users' dollar signs stay text."""
        for text in self.findobj(Text):
            if "\\mathdefault" not in text.get_text():  # as in the ticks of a logarithmic axis
                text.set(parse_math="$" not in text.get_text(), usetex=False)
        if path is not None:
            file = Path(path).expanduser()
            file.parent.mkdir(parents=True, exist_ok=True)
            self.savefig(file, dpi=_DPI)
        return self


def plain_ticks(axis: Any, bins: int) -> None:
    """Whole values, as on a map, in place of an offset in a corner."""
    axis.get_major_locator().set_params(nbins=bins, min_n_ticks=2)
    axis.get_major_formatter().set_useOffset(False)
    axis.get_major_formatter().set_powerlimits((-3, 9))
