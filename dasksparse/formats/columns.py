"""Choose the columns of a map, and name its grid, in the same way for every format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dasksparse.errors import DasksparseError, brief
from dasksparse.formats import conventions as names
from dasksparse.formats import geodesy
from dasksparse.model import Grid, Labels

_POSITIONS = ({"ra", "dec"}, {"theta", "phi"}, {"l", "b"}, {"elon", "elat"})


@dataclass(frozen=True)
class _Chosen:
    """Columns by position, their labels along `field`, and words that tell the user."""

    positions: list[int]
    fields: list[str]
    stokes: list[str | None]
    many: bool
    words: str
    defaults: tuple[names.Default, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.positions),) if self.many else ()

    def labels(self, units: Sequence[str | None], frame: str | None) -> Labels:
        """Fields in different units have none in common. A lone Q or U keeps its label."""
        shared = names.shared(units)
        if self.many:
            return Labels(("field",), {"field": self.fields}, shared, frame)
        coords = {"field": self.fields[0]} if self.fields[0] in ("Q", "U") else None
        return Labels((), coords, shared, frame)


def choose_columns(
    where: str,
    titles: Sequence[str],
    column: Any,
    stokes: Sequence[str | None] | None = None,
    *,
    noun: str = "column",
    default: int | None = None,
) -> _Chosen:
    """`stokes` says which columns are I, Q or U, if their titles are not enough."""
    stokes = stokes or [names.stokes_of(title) for title in titles]
    if isinstance(column, str) and names.key(column) == "iqu" and column not in titles:
        column = list("IQU")
    many = names.is_list(column)
    if column is None and default is None:
        default = _first_values(titles)
        _check_not_ancillary(where, titles, default, noun)
    choices = list(column) if many else [default if column is None else column]
    positions = [_position(where, titles, stokes, choice) for choice in choices]
    if not positions or len(set(positions)) < len(positions):
        raise DasksparseError(names.COLUMN, f" must name each {noun} once, not {brief(column)}.")
    plain = [titles[i] or str(i) for i in positions]
    short = [stokes[i] or title for i, title in zip(positions, plain, strict=True)]
    fields = next(f for f in (short, plain, list(map(str, positions))) if len(set(f)) == len(f))
    words = f"{noun}{'s' * (len(plain) > 1)} {names.listed(plain)}"
    if column is None and len(titles) > 1:
        words += f" [default{',' if default else ': the first'} of {len(titles)}]"
    taken = names.Default(names.COLUMN, titles[positions[0]], tuple(titles))
    defaults = (taken,) if column is None else ()
    return _Chosen(positions, fields, [stokes[i] for i in positions], many, words, defaults)


def _first_values(titles: Sequence[str]) -> int:
    """The first column that does not say where its pixel is. PHI alone is a lensing potential."""
    keys = [names.key(title) for title in titles]
    pairs = [pair for pair in _POSITIONS if pair <= set(keys)]
    places = [
        geodesy.is_angle(key) or names.is_pixel_number(key) or any(key in pair for pair in pairs)
        for key in keys
    ]
    return 0 if all(places) else places.index(False)


def _check_not_ancillary(where: str, titles: Sequence[str], default: int, noun: str) -> None:
    """Hits or a mask ahead of the sky: either may be what is wanted."""
    if titles and names.is_ancillary(titles[default]) and any(map(names.is_sky, titles)):
        raise DasksparseError(
            f"In {where}, the first {noun} is {names.shown(titles[default])}, which may not be the "
            f"map. Choose from {names.listed(titles)} with ",
            names.COLUMN,
            ".",
        )


def _position(where: str, titles: Sequence[str], stokes: Sequence[str | None], choice: Any) -> int:
    wanted = names.stokes_of(choice)
    if wanted and wanted in stokes and names.key(choice) not in map(names.key, titles):
        return stokes.index(wanted)
    return names.find_column(where, titles, choice)


def grid_for(where: str, ordering: str, *, npix: int, nside: Any = None) -> Grid:
    """The grid of a stated nside, or else of a whole sky of `npix` pixels."""
    try:
        return Grid.from_npix(npix, ordering) if nside is None else Grid(nside, ordering)
    except DasksparseError as error:
        raise DasksparseError(f"{where}: ", *error.parts) from None
