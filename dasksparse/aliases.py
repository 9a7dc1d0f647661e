"""Names for the kinds of argument that public functions share. A Quantity counts as an array."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

# One number, several, or one for each label of a DataArray's dimensions.
Numbers: TypeAlias = float | Sequence[float] | np.ndarray | xr.DataArray
# A value for each degree: along `ell`, or else from ℓ = 0.
ByDegree: TypeAlias = Sequence[float] | np.ndarray | xr.DataArray
# The same, or a function of ℓ that gives it.
DegreeLaw: TypeAlias = ByDegree | Callable[[np.ndarray], Numbers]
# The weights β_ℓ or a noise spectrum N_ℓ, where one number may serve all degrees.
PerDegree: TypeAlias = float | DegreeLaw
# b_ℓ, or several to be multiplied.
Beam: TypeAlias = DegreeLaw | Sequence[DegreeLaw]
# Degree norms, or the coefficients or the result to take them from.
Norms: TypeAlias = ByDegree | xr.Dataset
