"""Small results as CSV."""

from typing import Any

import xarray as xr

from dasksparse.errors import OutputExistsError
from dasksparse.runtime import files


def write_csv(result: xr.Dataset, path: Any, *, overwrite: bool = False) -> xr.Dataset:
    """Write one row for each entry of the result's dimensions, and return the result, computed."""
    location = files.resolve(path)
    if files.exists(location) and not (overwrite and files.filesystem(location).isfile(location)):
        raise OutputExistsError(
            f"{path} exists. Choose another name, or replace a file with --overwrite."
        )
    result = result.compute()
    rows = result.to_dataframe().reset_index().map(_as_text).rename(columns=_as_text)
    files.put(location, [rows.to_csv(index=False).encode()])
    return result


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from reading a label as a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
