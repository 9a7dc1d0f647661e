"""A result as one self-contained HTML page."""

import os
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from importlib import resources
from typing import NamedTuple

import xarray as xr

from dasksparse import model
from dasksparse._version import __version__
from dasksparse.errors import DasksparseError
from dasksparse.graph.arguments import pick
from dasksparse.jobs.overwriting import check_file_free
from dasksparse.measured import is_experiment
from dasksparse.model import CHOICES, ORDERING_MARKS
from dasksparse.plot import experiment_sections, fit_sections, study_sections
from dasksparse.plot.common import is_inpainted, printable
from dasksparse.plot.parameters import exact, parameter_tables, recorded
from dasksparse.plot.posteriors import of_posterior
from dasksparse.plot.sections import Section, by_field
from dasksparse.runtime import files
from dasksparse.studies.anomalies.study import DIMS as ANOMALY_DIMS
from dasksparse.studies.isotropy import DIMS as ISOTROPY_DIMS
from dasksparse.variables import SCHEMA


class _Kind(NamedTuple):
    title: str
    sign: str  # a variable that no kind after this one has
    dims: tuple[str, ...]  # those that it has for one field
    section: Callable[[str, xr.Dataset], Section] | None  # A fit has several for each field.


_SPECTRUM_DIMS = ("realization", model.SECOND_FIELD, "ell")
_BAND_DIMS = ("realization", "pair", "band", "pair2", "ell")
_KINDS = {
    "error study": _Kind(
        "Error study",
        "discrepancy_mean",
        ("realization", "lam", "ell", "quantile"),
        study_sections.of_error_study,
    ),
    "anomaly study": _Kind(
        "Anomaly study", "p_global", ANOMALY_DIMS, study_sections.of_anomaly_study
    ),
    "isotropy study": _Kind(
        "Isotropy study", "p_value", ISOTROPY_DIMS, study_sections.of_isotropy_study
    ),
    "regularized": _Kind("Regularized field", "norm_regularized", model.CORE_DIMS, None),
    "wiener filter": _Kind("Wiener filter", "error_bound", model.CORE_DIMS, None),
    "frontier": _Kind(
        "Efficient frontier", "hybrid_norm", ("knot", "lam"), fit_sections.of_frontier
    ),
    "bandpowers": _Kind("Bandpowers", "ell_eff", _BAND_DIMS, study_sections.of_bandpowers),
    "spectrum": _Kind("Power spectrum", "cl", _SPECTRUM_DIMS, study_sections.of_spectrum),
    "scaled spectrum": _Kind("Power spectrum", "dl", _SPECTRUM_DIMS, study_sections.of_spectrum),
    # Nothing but its attrs tells it from other coefficients.
    "constrained realizations": _Kind(
        "Constrained realizations", "", ("realization", *model.CORE_DIMS), None
    ),
}
POSTERIORS = ("wiener filter", "constrained realizations")


def report(
    result: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    map: xr.DataArray | None = None,
    overwrite: bool = False,
) -> None:
    """Write a result's table, figures and parameters as one self-contained HTML page.

    The figures show three values of λ, three fields and the first member of an ensemble. Choose
    others with `sel`. A lazy fit is computed again for each map, so save a large one first.

    Parameters
    ----------
    result : Dataset or DataArray
        From `regularize`, `inpaint`, `frontier`, `power_spectrum`, `bandpowers`, `wiener_filter`,
        `constrained_realizations`, a study or `monte_carlo`, or `open_store`.
    path : path
        It ends in .html.
    map : DataArray, optional
        The map that a fit came from, which adds the observed and the error maps. To show a mask,
        blank its pixels: ``sky.where(mask > 0)``.
    overwrite : bool
        Replace a file that exists.

    Examples
    --------
    >>> sky = dsp.simulate(1 / (1 + np.arange(17)) ** 3, nside=8, seed=1)
    >>> dsp.report(dsp.regularize(dsp.analyze(sky), sparsity=0.5), "fit.html", map=sky)
    """
    if isinstance(result, xr.DataArray) and (
        result.name in ("cl", "dl") or result.attrs.get("kind") in POSTERIORS
    ):
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset):
        raise DasksparseError(
            f"A report is of a fit, a frontier, a spectrum, a study or an experiment, not "
            f"{model.describe(result)}. For a store, give open_store(path)."
        )
    location = files.resolve(path)
    check_path(location, overwrite=overwrite)
    if map is not None:
        _check_map(map, result)
    name, why_not = os.path.basename(location).rpartition(".")[0], "Give report the map, as map=."
    write(render(result, name, observed=map, why_not=why_not), location, overwrite=overwrite)


def _check_map(sky: xr.DataArray, result: xr.Dataset) -> None:
    model.grid_of(pick(sky, "map"))
    if "alm" not in result:
        raise DasksparseError("map= is for a fit with its coefficients, `alm`. Leave it out.")


def check_path(path: str, *, overwrite: bool) -> None:
    if not path.lower().endswith((".html", ".htm")):
        raise DasksparseError(f"A report is a web page. Name it .html, not {path}.")
    check_file_free(path, overwrite=overwrite)


def write(html: str, path: str, *, overwrite: bool) -> None:
    check_path(path, overwrite=overwrite)  # Again, for drawing takes time.
    files.put(files.resolve(path), [html.encode(errors="replace")])


def kind_of(result: xr.Dataset, name: str) -> str:
    """What a result is: as it says, or by its variables if xarray has dropped its attrs."""
    for holder in (result, result.get("alm", result)):
        if isinstance(kind := holder.attrs.get("kind"), str) and kind in (*_KINDS, "experiment"):
            return kind
    if is_experiment(result):
        return "experiment"
    for kind, each in _KINDS.items():
        if each.sign in result:
            return kind
    raise DasksparseError(
        f"{name} holds {', '.join(map(str, result.data_vars)) or 'nothing'}. A report is for a "
        "regularized field, a frontier, a spectrum, a study or an experiment: make one of those "
        "from it first."
    )


def selectable_dims(result: xr.Dataset, kind: str) -> list[Hashable]:
    """Return the dimensions that hold several fields, several λ or several observed skies."""
    if kind == "experiment":
        return experiment_sections.selectable_dims(result)
    return [
        dim for dim in result.dims if dim == "pair" or dim not in (*_KINDS[kind].dims, "stokes")
    ]


def _sections(
    result: xr.Dataset, kind: str, observed: xr.DataArray | None, why_not: str
) -> list[Section]:
    if kind == "experiment":
        return experiment_sections.of_experiment(result)
    if kind in POSTERIORS:
        return of_posterior(result, observed, why_not)
    if kind == "error study":  # Only its summaries are shown.
        result = result.drop_dims("realization", errors="ignore")
    if kind == "bandpowers":  # The windows may be large, and are not shown.
        result = result.drop_dims(["pair2", "ell"], errors="ignore")
    if section := _KINDS[kind].section:
        return by_field(section, result, _KINDS[kind].dims)
    return fit_sections.of_fit(result, observed, why_not, bool(recorded(result).get("scalar")))


def _title(result: xr.Dataset, kind: str) -> str:
    if kind == "experiment":
        return "Monte Carlo experiment"
    if is_inpainted(result):
        return "Inpainted field"
    baseline = kind == "regularized" and str(result.attrs.get("method")).startswith("l1")
    return "Regularized field, by an ℓ1 baseline" if baseline else _KINDS[kind].title


def _selection(result: xr.Dataset) -> list[str]:
    """The labels that say which entry of a larger result this is."""
    labels = result.drop_vars(ORDERING_MARKS, errors="ignore").coords
    return [f"{name} {exact(c.compute())}" for name, c in labels.items() if _is_label(name, c)]


def _is_label(name: Hashable, coordinate: xr.DataArray) -> bool:
    return not coordinate.ndim and (name in CHOICES or name not in SCHEMA)


def render(
    result: xr.Dataset,
    name: str,
    *,
    command: str = "report",
    observed: xr.DataArray | None = None,
    why_not: str = "",
) -> str:
    """The page for the result called `name`.

    observed: the map that a regularized field came from. Without it, `why_not` says why.
    """
    import jinja2
    import matplotlib.style

    kind, parameters = kind_of(result, name), recorded(result)
    # The user's own style could need LaTeX, or draw white on white.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        parts = _sections(result, kind, observed, why_not)
    template = resources.files("dasksparse.plot").joinpath("page.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["printable"] = partial(printable, most=10_000)
    return environment.from_string(template).render(
        title=_title(result, kind),
        name=printable(", ".join([name, *_selection(result)])),
        command=command,
        version=__version__,
        simulated=parameters.get("simulated") is True,
        sections=parts,
        parameters=parameter_tables(result),
    )
