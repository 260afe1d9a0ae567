"""Shapes and curves, with the points that they take from files written out."""

from __future__ import annotations

from dataclasses import dataclass, field

from feeders.errors import FeederError
from feeders.readers.opendss.language.files import Files
from feeders.readers.opendss.language.properties import as_array, file_reference
from feeders.readers.opendss.language.syntax import Argument

# The arrays that a class fills from the columns of a file. "hour" is in the file only where the interval is 0.
COLUMNS = {
    "loadshape": ("hour", "mult"),
    "tshape": ("hour", "temp"),
    "priceshape": ("hour", "price"),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "tcc_curve": ("c_array", "t_array"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
_TABLES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_HAVE_BUILT_IN_POINTS = ("growthshape", "spectrum", "tcc_curve")  # in curves whose counts are not known here
_INTERVALS = ("interval", "sinterval", "minterval")


@dataclass
class Curve:
    """What OpenDSS holds of one curve, as far as the reading of a file depends on it.

    A snapshot needs no shape in time. One whose points cannot be had is therefore left empty, and `fault` says why.
    """

    kind: str
    points: int = 0
    has_interval: bool = True
    is_in_kw: bool = False
    lengths: dict[str, int] = field(default_factory=dict)
    fault: str = ""

    @property
    def is_in_time(self) -> bool:
        return COLUMNS[self.kind][0] == "hour"

    @property
    def _count_name(self) -> str:
        return "numharm" if self.kind == "spectrum" else "npts"

    def take(self, argument: Argument, files: Files) -> list[Argument]:
        """What to give OpenDSS in this argument's place."""
        name = argument.name
        if name == "action":  # all others write a file
            return [Argument(name, "normalize")] if argument.value.lower().startswith("n") and self.lengths else []
        if name == self._count_name:
            self.points, self.fault = round(argument.number()), ""
        elif name in _INTERVALS:
            self.has_interval = argument.number() != 0
        elif name == "useactual":
            self.is_in_kw = argument.is_yes()
        elif name == "points":
            self.points, self.lengths = 0, {}  # OpenDSS counts these itself
        elif name in (*COLUMNS[self.kind], *_TABLES, "pmult", "qmult"):
            try:
                return self._filled(argument, files)
            except FeederError as error:
                if not self.is_in_time:
                    raise
                self.points, self.lengths, self.fault = 0, {}, self.fault or str(error)
                return [Argument("npts", "0")]
        return [argument]

    def why_unusable(self) -> str:
        """OpenDSS reads stray memory where an array is shorter than the count of points."""
        needed = list(self.lengths) + (self._columns() if self.is_in_time else [])
        short = [name for name in needed if self.lengths.get(name, 0) < self.points]
        remedy = f"give {self._count_name} first, and then that many values"
        return self.fault or (f"{short[0]} has fewer than {self.points} values; {remedy}" if short else "")

    def _columns(self) -> list[str]:
        return [name for name in COLUMNS[self.kind] if name != "hour" or not self.has_interval]

    def _filled(self, argument: Argument, files: Files) -> list[Argument]:
        name = "mult" if argument.name == "pmult" else argument.name
        if not self.points:
            if self.kind in _HAVE_BUILT_IN_POINTS and name not in _TABLES and not file_reference(argument):
                return [argument]
            raise FeederError(f"{name} comes before {self._count_name}; give the number of points first")
        if name == "hour" and self.kind == "loadshape":
            self.has_interval = False
        if name in _TABLES:
            arrays = self._table(name, argument.value, files)
        elif reference := file_reference(argument):
            arrays = {name: files.array(reference, self.points)}
        else:
            self.lengths[name] = self.points
            return [argument]

        found = min(map(len, arrays.values()))
        if not found or (found < self.points and name in ("hour", "qmult")):
            raise FeederError(f"the file for {name} has {found} of {self.points} values; correct {self._count_name}")
        if found < self.points:
            files.notes.add("the file has fewer rows than npts, so the shape or curve ends early, as in OpenDSS")
        self.points = found
        self.lengths |= dict.fromkeys(arrays, found)
        return [Argument(self._count_name, str(found)), *(as_array(*array) for array in arrays.items())]

    def _table(self, form: str, file: str, files: Files) -> dict[str, list[float]]:
        names = self._columns() + ["qmult"] * (form == "pqcsvfile")
        if form.endswith("csvfile"):
            return dict(zip(names, files.table(file).columns(range(len(names)), self.points), strict=True))
        numbers = files.binary(file, form)[: self.points * len(names)]
        return {name: numbers[at :: len(names)] for at, name in enumerate(names)}
