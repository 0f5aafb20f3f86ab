"""A figure that needs neither pyplot nor a screen."""

import io
import os
from pathlib import Path
from typing import Any

from matplotlib.axis import Axis, Tick
from matplotlib.figure import Figure
from matplotlib.text import Text

_DPI = 110  # the report is then about 1,200 pixels wide: sharpness against the file's size


class InlineFigure(Figure):
    """A figure that shows in a notebook even if pyplot was never loaded."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_DPI)
        return image.getvalue()

    def finished(self, path: str | os.PathLike | None) -> Figure:
        """Return the figure, and write it if there is a path. Users' dollar signs stay text."""
        # Only what a formatter writes is mathematics, as on a logarithmic axis.
        of_ticks = {text for tick in self.findobj(Tick) for text in tick.findobj(Text)}
        of_ticks |= {axis.get_offset_text() for axis in self.findobj(Axis)}
        for text in set(self.findobj(Text)) - of_ticks:
            text.set(parse_math=False, usetex=False)
        if path is not None:
            file = Path(path).expanduser()
            file.parent.mkdir(parents=True, exist_ok=True)
            self.savefig(file, dpi=_DPI)
        return self


def plain_ticks(axis: Any, bins: int) -> None:
    """Label an axis with whole values, as on a map, in place of an offset in a corner."""
    axis.get_major_locator().set_params(nbins=bins, min_n_ticks=2)
    axis.get_major_formatter().set_useOffset(False)
    axis.get_major_formatter().set_powerlimits((-3, 9))
