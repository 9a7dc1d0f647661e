"""Results as text in rows and columns, for the terminal and the report alike."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dasksparse import model
from dasksparse.formats.conventions import number_text
from dasksparse.model import CHOICES, FIELDS
from dasksparse.plot.common import evenly_spaced, is_inpainted, pretty_units
from dasksparse.studies import verdicts

_MOST_ACROSS, _MOST_DOWN, MOST_PAIRS = 6, 40, 9
# In the order of a fit's table.
_FIT_TITLES = {
    "lam": "λ",
    "degrees_kept": "degrees kept",
    "sparsity": "sparsity",
    "gamma": "scaling γ",
    "relative_error": "relative error",
    "discrepancy": "discrepancy",
    "discrepancy_scaled": "discrepancy, scaled",
    "hybrid_norm": "hybrid norm",
    "risk": "Stein's risk",
    "holdout_error": "held-out error / constant fill's",
    "iterations": "iterations",
    "gap": "duality gap",
    "converged": "converged",
    "l2_error_unscaled": "L2 error, unscaled",
    "l2_error": "L2 error",
    "linf_error_unscaled": "L∞ error, unscaled",
    "linf_error": "L∞ error",
    "l2_error_fourier": "L2 error, Fourier",
    "linf_error_fourier": "L∞ error, Fourier",
}
_TITLES = _FIT_TITLES | {
    "discrepancy_expected": "discrepancy, exact",
    "p_value": "p-value, overall",
    "p_value_sky": "p-value, whole sky",
    "p_value_points": "p-value, six points",
}
_SUMMARIES = (
    *("lam", "relative_error", "discrepancy", "discrepancy_expected", "discrepancy_scaled"),
    *("gamma", "sparsity", "degrees_kept", "l2_error", "linf_error"),
)
_FRONTIER = (
    *("lam", "degrees_kept", "sparsity", "relative_error"),
    *("discrepancy", "hybrid_norm", "gamma", "risk"),
)
_THEOREM = ("epsilon", "ell_star", "lam_bound", "error_at_bound", "lam_largest", "error_at_largest")
_P_VALUES = ("p_value", "p_value_sky", "p_value_points")
ANOMALIES = ("observed", "p_value", "p_interval", "p_global", "p_global_interval")


@dataclass(frozen=True)
class Table:
    """`header` may be empty. With `named_rows`, each row starts with its name.

    Text from a user's file is as it came. Whoever shows the table makes it safe.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    named_rows: bool = True


def number(name: Hashable, value: Any) -> str:
    """Return one value of the variable `name` as a table shows it."""
    plain = np.asarray(value).item()
    if isinstance(plain, bool):
        return "yes" if plain else "no"
    if name == "sparsity":
        return f"{100 * plain:.2f}%"
    if str(name).startswith("p_value"):
        return f"{plain:.2g}" if plain > verdicts.LEAST_P else f"< {verdicts.LEAST_P:g}"
    return number_text(value)


def _title(result: xr.Dataset, name: str) -> str:
    values = result[name if name in result.variables else f"{name}_mean"]
    title = _TITLES.get(name) or values.attrs.get("long_name", name)
    if {f"{name}_unscaled", f"{name}_unscaled_mean"} & set(result):
        title += ", scaled"
    units = pretty_units(values.attrs.get("units"))
    return f"{title} [{units}]" if units else title


def _with_stderr(name: str, mean: Any, stderr: Any) -> str:
    """The mean, with its standard error unless that is too small for the digits shown."""
    if name == "sparsity":
        error = number(name, stderr)
        return number(name, mean) + ("" if error == "0.00%" else f" ± {error}")
    mean, stderr = float(mean), float(stderr)
    if not 1e-7 * abs(mean) < stderr < np.inf:
        return number(name, mean)
    places = 1 - int(np.floor(np.log10(stderr)))  # for two digits of the error
    form = f".{places}f" if 0 <= places <= 7 else ".9g"
    return f"{round(mean, places):{form}} ± {round(stderr, places):{form}}"


def _cell(entry: xr.Dataset, name: str) -> str:
    if name in entry.variables:
        return number(name, entry[name])
    return _with_stderr(name, entry[f"{name}_mean"], entry[f"{name}_stderr"])


def _tabulate(
    result: xr.Dataset, names: Sequence[str], caption: str, most: int | None = _MOST_DOWN
) -> Table:
    """Return a table of these variables at up to `most` entries. A few go across, many down."""
    names = [name for name in names if name in result.variables or f"{name}_mean" in result]
    wanted = (f"{name}{suffix}" for name in names for suffix in ("", "_mean", "_stderr"))
    values = result[[name for name in wanted if name in result.variables]].compute()
    dims, shape = [str(dim) for dim in values.dims], list(values.sizes.values())
    count = int(np.prod(shape))
    shown = evenly_spaced(count, most or count)
    if shown.size < count:
        caption += f" {shown.size} of the {count:,} entries, evenly spaced."
    places = (dict(zip(dims, np.unravel_index(i, shape), strict=True)) for i in shown)
    entries = [values.isel(place) for place in places]
    labels = [dim for dim in dims if dim in values.coords and dim not in names]
    rows = [[dim, *(number(dim, each[dim]) for each in entries)] for dim in labels]
    rows += [[_title(result, name), *(_cell(each, name) for each in entries)] for name in names]
    if len(entries) > _MOST_ACROSS:
        header, *body = zip(*rows, strict=True)
        return Table(caption.strip(), header, body, named_rows=False)
    if len(entries) > 1:
        return Table(caption.strip(), rows[0], rows[1:])
    return Table(caption.strip(), [], rows)


def solver_table(mean: xr.Dataset) -> Table:
    """Return the record of a Wiener filter. For an ensemble it has the worst of each value."""
    record = mean[["iterations", "converged", "error_bound", "chi2"]].compute()
    count = record["iterations"].size
    rows = [
        ["iterations", number("iterations", record["iterations"].max())],
        ["converged", number("converged", record["converged"].all())],
        ["relative error, at most", f"{float(record['error_bound'].max()):.2g}"],
        ["χ² for each degree of freedom", f"{float(record['chi2'].max()):.4g}"],
    ]
    return Table(f"The worst of {count:,} maps." if count > 1 else "", [], rows)


def fit_tables(fit: xr.Dataset, most: int | None = _MOST_DOWN) -> list[Table]:
    """The paper's Table 1, with means over an ensemble."""
    fit = fit.drop_dims(model.CORE_DIMS, errors="ignore").reset_coords()
    names = [name for name in _FIT_TITLES if name in fit.variables]
    if fit.attrs.get("scale", "none") == "none":
        names = [name for name in names if "scaled" not in name]
    if is_inpainted(fit):
        names = [name for name in names if name != "gamma"]
    ensemble = [dim for dim in fit.dims if dim not in (*CHOICES, *FIELDS)]
    counts = [f"{fit.sizes[dim]:,} values of {dim}" for dim in ensemble if fit.sizes[dim] > 1]
    caption = f"Means over {' and '.join(counts)}." if counts else ""
    fit = fit[names].mean(ensemble, keep_attrs=True) if ensemble else fit[names]
    on_maps = [name for name in names if "stokes" in fit[name].dims]
    harmonic = [name for name in names if name not in on_maps]
    tables = [_tabulate(fit, harmonic, caption, most)] if harmonic else []
    if on_maps:
        on_maps = ["lam"] * ("lam" in fit.dims) + on_maps
        tables.append(_tabulate(fit, on_maps, f"Errors on the maps. {caption}", most))
    return tables


def frontier_table(curve: xr.Dataset) -> Table:
    return _tabulate(curve, _FRONTIER, "γ is the factor that preserves the L2 norm.")


def band_table(cl: xr.DataArray) -> Table:
    """Return bandpowers with a row for each band and a column for each pair, of the first map."""
    words = [f"Bandpowers of {'D_ℓ' if cl.attrs.get('kind') == 'dl' else 'C_ℓ'}"]
    words += [f"in {units}"] if (units := pretty_units(cl.attrs.get("units"))) else []
    if (count := cl.sizes.get("realization", 1)) > 1:
        cl = cl.mean("realization")
        words.append(f"as means over {count:,} realizations")
    cl = cl if "band" in cl.dims else cl.expand_dims("band")
    others = [dim for dim in cl.dims if dim not in ("pair", "band")]
    words += [f"for the first {dim}" for dim in others if cl.sizes[dim] > 1]
    rows = evenly_spaced(cl.sizes["band"], _MOST_DOWN)
    words += [f"in {rows.size} of {cl.sizes['band']:,} bands"] * (rows.size < cl.sizes["band"])
    cl = cl.isel({**dict.fromkeys(others, 0), "band": rows})
    pairs = [str(each) for each in np.ravel(cl.coords.get("pair", "value"))]
    words += [f"for the first {MOST_PAIRS} pairs"] * (len(pairs) > MOST_PAIRS)
    values = cl.transpose("band", ...).values.reshape(rows.size, -1)[:, :MOST_PAIRS]
    ends = zip(np.ravel(cl["ell_min"]), np.ravel(cl["ell_max"]), values, strict=True)
    cells = [[f"{low}–{high}", *(f"{each:.5g}" for each in row)] for low, high, row in ends]
    return Table(f"{', '.join(words)}.", ["ℓ", *pairs[:MOST_PAIRS]], cells)


def error_tables(study: xr.Dataset, most: int | None = _MOST_DOWN) -> list[Table]:
    """Return the tables of one field's error study."""
    study = study.drop_dims("realization", errors="ignore")
    tables = [_tabulate(study, _SUMMARIES, "Means over the realizations ± standard errors.", most)]
    if "epsilon" in study:
        tables.append(_tabulate(study, _THEOREM, "The error theorem."))
    return tables


def isotropy_tables(study: xr.Dataset) -> list[Table]:
    """Return the tables of one field's isotropy study."""
    is_regularized = study.attrs.get("method") != "none"
    tables = [_tabulate(study, ("lam", *_P_VALUES) if is_regularized else _P_VALUES, "")]
    if verdicts.has_whole_sky(study):
        tables.append(_whole_sky_table(verdicts.in_order(study).compute()))
    return tables


def _whole_sky_table(study: xr.Dataset) -> Table:
    clearest = study["p_value_by_multipole"].idxmin("multipole")
    rows = [
        [name, f"{clearest.sel(quantity=name).item():g}", number("p_value", p)]
        for name, p in verdicts.p_by_quantity(study).items()
    ]
    heading = f"whole sky, ℓ ≤ {int(study['test_lmax'])}"
    return Table("", [heading, "clearest multipole", "corrected p"], rows)


def anomaly_table(study: xr.Dataset) -> Table:
    """Return the table of the statistics and p-values of one observed sky."""
    study = study[list(ANOMALIES)].compute()
    rows = []
    for name in study["statistic"].values.tolist():
        one = study.sel(statistic=name)
        tail = one["tail"].item().replace("both", "low or high")
        chance = _chance(one["p_value"], one["p_interval"])
        rows.append([name, tail, f"{float(one['observed']):.5g}", *chance])
    rows.append(["any of these", "", "", *_chance(study["p_global"], study["p_global_interval"])])
    return Table("", ["statistic", "unusual if", "observed", "p-value", "95% interval"], rows)


def _chance(p: xr.DataArray, interval: xr.DataArray) -> list[str]:
    low, high = np.sort(interval.values)
    return [f"{100 * float(p):.3g}%", f"{100 * low:.3g}% to {100 * high:.3g}%"]


def anomaly_notes(study: xr.Dataset) -> list[str]:
    """Return the remarks that go under `anomaly_table`."""
    notes = [
        "The table's last row allows for having looked at all of these, but not for choosing them."
    ]
    if study.get("sky_fraction", 1) < 1:
        notes.append(f"At the map's nside, {float(study['sky_fraction']):.1%} of the sky is seen.")
    if "dipole_longitude" in study:
        longitude, latitude = float(study["dipole_longitude"]), float(study["dipole_latitude"])
        notes.append(
            f"The variance dipole points to longitude {round(longitude) % 360}°, latitude "
            f"{round(latitude)}°."
        )
    if study.get("power_mismatch", False):
        notes.append(
            "Caution: the observed power is far from the null's, and the p-values may say no more "
            "than that."
        )
    return notes
