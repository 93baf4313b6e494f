"""What `run` gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from abstraction.imdp import IMDP
from abstraction.runtime.arrays import Floats
from abstraction.runtime.files import PathLike
from exporters.grid_file import describe_geometry
from imdpbridge._jobs.check import Bounds
from imdpbridge._results.folder import Folder

FORMAT = "imdpbridge-result"
VERSION = 1
MODEL_COLUMNS = ("imdp_lower", "imdp_upper", "leave_lower", "leave_upper")
RUN_FIELDS = ("method", "seed", "details", "settings", "versions", "timings")
GUARANTEES = {
    "sound": "the bounds hold, given the stated model",
    "confidence": "the bounds hold in all cells at once, given the stated Lipschitz bound",
    "asymptotic": "the bounds rest on an estimated Lipschitz bound or on a bootstrap",
    "estimate": "some error is not included, so the bounds may miss the truth",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Bounds):
    """Bounds on the real system, from any point of each cell. Arrays have one entry for each cell.

    `guarantee` says what `lower` and `upper` are worth, under `assumptions`. `imdp_lower` and `imdp_upper` are the
    values of `model` itself, and `leave_lower` and `leave_upper` its chance of leaving the domain in the horizon.
    `width` has the mean and the largest width, and the shares of sampling and of the grid in the mean.
    """

    imdp_lower: Floats
    imdp_upper: Floats
    leave_lower: Floats
    leave_upper: Floats
    guarantee: str
    assumptions: tuple[str, ...]
    width: dict[str, Any]
    method: str
    seed: int
    details: dict[str, Any]
    settings: dict[str, Any]
    versions: dict[str, str]
    timings: dict[str, float]
    model: IMDP
    _study_text: str | None = None

    def _columns(self) -> dict[str, NDArray[Any]]:
        own = {name: getattr(self, name) for name in MODEL_COLUMNS}
        return {"lower": self.lower, "upper": self.upper} | own | super()._columns()

    def _answer(self) -> dict[str, Any]:
        leaving = [float(self.leave_lower.min()), float(self.leave_upper.max())]
        about = {"guarantee": self.guarantee, "assumptions": list(self.assumptions), "width": self.width}
        return about | {"leaving": leaving} | super()._answer()

    def _shared(self) -> dict[str, Any]:
        stored = (
            {"format": FORMAT, "version": VERSION} | super()._shared() | {key: getattr(self, key) for key in RUN_FIELDS}
        )
        return stored | describe_geometry(self.grid, self.regions) | {"study": self._study_text}

    def save(self, folder: PathLike, formats: Sequence[str] = ()) -> None:
        """Write all that `imdpbridge run` writes, with the figures as PNG and in `formats`."""
        from imdpbridge._results.result_files import write_result

        write_result(self, Folder(Path(folder), "run", formats))

    @classmethod
    def load(cls, folder: PathLike) -> "Result":
        """Read a saved result. That runs no code."""
        from imdpbridge._results.result_files import read_result

        return read_result(Path(folder))

    def __repr__(self) -> str:
        from imdpbridge._views.summaries import of_result

        return of_result(self)

    def _repr_html_(self) -> str:
        from imdpbridge._views.report import notebook_html

        return notebook_html(self)
