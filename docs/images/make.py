"""Draw the README's picture: `python docs/images/make.py`."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import dasksparse as dsp
from dasksparse.studies import mock

NSIDE = 512  # as in `dasksparse demo`

sky = mock.sky(NSIDE).compute()
alm = dsp.analyze(sky, lmax=mock.band_limit(NSIDE))
fit = dsp.regularize(alm, lam=1.05 * mock.noise_floor(NSIDE), scale="norm").compute()

figure = Figure((12, 2.95), dpi=110, layout="constrained")
observed, regularized, error = dsp.plot.maps(sky, fit, ax=figure.subplots(1, 3))
observed.set_title("observed (a simulated sky)")
regularized.set_title(f"regularized: {float(fit['sparsity']):.0%} of the coefficients are zero")
error.set_title("error, at a tenth of the range")

figure.savefig(stream := io.BytesIO(), format="png")
# A palette keeps the file small.
picture = Image.open(stream).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
picture.save(Path(__file__).with_name("maps.png"), optimize=True)
