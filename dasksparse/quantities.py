"""Numbers that come with units, as astropy's Quantity does. NumPy would drop those silently.

Each function gives bare numbers back as they are.
"""

import re
from typing import Any

import numpy as np
import xarray as xr

from dasksparse.errors import DasksparseError, warn


def units_of(value: Any) -> str | None:
    """The units of a Quantity or, failing that, those in the attrs."""
    unit = _unit(value)
    return getattr(value, "attrs", {}).get("units") if unit is None else _spelled(unit) or None


def same_units(first: str, second: str) -> bool:
    """Whether these spell the same units, as "uK^2" and "µK2" do."""
    return first == second or (_parsed(first) is not None and _parsed(first) == _parsed(second))


def conflict(first: str | None, second: str | None) -> bool:
    """Return whether both units are stated, and are not the same."""
    return bool(first and second and not same_units(first, second))


def factor(old: str, new: str) -> float | None:
    """What turns numbers in the `old` units into the `new`, if a factor does."""
    from astropy.units import UnitBase

    if same_units(old, new):
        return 1
    # astropy has no K_RJ, so a Quantity in kelvin may be that too.
    start, end = (_parsed(re.sub(r"(?i)(?<=K)_?RJ$", "", units)) for units in (old, new))
    linear = isinstance(start, UnitBase) and isinstance(end, UnitBase)  # Magnitudes are not.
    return float(start.to(end)) if linear and start.is_equivalent(end) else None


def converted(name: str, value: Any, units: str = "") -> Any:
    """Bare numbers in units that astropy knows, such as "rad". By default, pure numbers."""
    if isinstance(value, list | tuple) and any(_unit(each) is not None for each in value):
        return [converted(name, each, units) for each in value]
    if (unit := _unit(value)) is None:
        _doubt_label(name, value, units)
        return unmasked(value)
    try:
        return bare(value) * unit.to(units)
    except (ValueError, TypeError, AttributeError):
        wanted = f"in {units}, or units that convert to it" if units else "a pure number"
        raise DasksparseError(f"{name} must be {wanted}, but is in {unit}.") from None


def unmasked(value: Any) -> Any:
    """Return the value with NaN for what a masked array hides, which NumPy would use."""
    return np.ma.filled(value * 1.0, np.nan) if np.ma.is_masked(value) else value


def _doubt_label(name: str, value: Any, units: str) -> None:
    """An attr is never converted, since `np.radians(angles)` keeps the label "deg"."""
    label = units and units_of(value)
    if label and not same_units(re.sub("^(degree|radian)s.*", r"\1", str(label)), units):
        warn(
            f"{name}: the numbers are taken to be in {units}, though their attrs say {label}. "
            f"Convert them if need be, and say so with assign_attrs(units={units!r})."
        )


def amount(name: str, value: Any, units: str | None) -> Any:
    """Bare numbers for an amount that must be in the `units` of a field.

    It is checked and never rescaled, since `field * 1e6` keeps the label of `field`.
    """
    if isinstance(value, list | tuple) and any(_unit(each) is not None for each in value):
        return [amount(name, each, units) for each in value]
    if _unit(value) is None or not (own := units_of(value)):
        return converted(name, value)
    if not units:
        raise DasksparseError(
            f"{name} is in {own}, but the field does not state its units. Give a bare number in "
            "the field's units, or state them with assign_attrs(units=...)."
        )
    if not same_units(own, units):
        raise DasksparseError(
            f"{name} is in {own}, where the field's label asks for {units}. Convert it with "
            ".to(...), or give a bare number in the units of the field's values."
        )
    return bare(value)


def bare(value: Any) -> Any:
    """The numbers alone, for a caller that has dealt with the units."""
    if _unit(value) is None:
        return value
    if isinstance(value, xr.DataArray):
        return value.copy(data=bare(value.data))
    return getattr(value, "magnitude" if hasattr(value, "magnitude") else "value", np.nan)


def _unit(value: Any) -> Any:
    """The unit of astropy's Quantity or Column, or of pint's Quantity."""
    data = value.data if isinstance(value, xr.DataArray) else value
    if isinstance(data, np.ndarray):
        return getattr(data, "unit", None)
    return data.units if hasattr(type(data), "magnitude") else None


def _spelled(unit: Any) -> str:
    """As our attrs spell it: "uK^2" for astropy's "uK2"."""
    return re.sub(r"^([^\W\d]+)2$", r"\1^2", str(unit))


def _parsed(units: str) -> Any:
    from astropy.units import Unit

    # Thermodynamic temperature is what a plain kelvin means here.
    text = re.sub(r"(?i)(?<=K)_?CMB", "", str(units)).replace("muK", "uK")
    try:
        return Unit(re.sub(r"^\((\w+)\)", r"\1", text))
    except ValueError:
        return None
