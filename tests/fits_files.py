"""Small FITS files, written by astropy so that they owe nothing to the readers."""

import gzip

import numpy as np
from astropy.io import fits

FORMS = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D", "b1": "L"}


def table(columns, *, repeat=1, units=None, **cards):
    """A binary table. A card set to None is left out."""
    definitions = []
    for name, values in columns.items():
        values = np.asarray(values)
        form = f"{repeat}{FORMS[values.dtype.str[1:]]}"
        rows = values.reshape(-1, repeat) if repeat > 1 else values
        definitions.append(fits.Column(name, form, units, array=rows))
    hdu = fits.BinTableHDU.from_columns(definitions)
    hdu.header.update({key: value for key, value in cards.items() if value is not None})
    return hdu


def write(path, *hdus, **primary):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto(
        path, overwrite=True
    )
    return path


def map_table(columns, **options):
    columns = columns if isinstance(columns, dict) else {"T": columns}
    nside = round((len(next(iter(columns.values()))) / 12) ** 0.5)
    return table(columns, **{"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, **options})


def write_map(path, columns, **options):
    return write(path, map_table(columns, **options))


def set_card(path, keyword, image):
    """Replace the last card of this name, byte for byte, with text that astropy would refuse."""
    raw = path.read_bytes()
    at = raw.rindex(f"{keyword:8}=".encode())
    path.write_bytes(raw[:at] + image.encode("latin-1").ljust(80) + raw[at + 80 :])
    return path


def gzipped(path):
    target = path.with_name(path.name + ".gz")
    target.write_bytes(gzip.compress(path.read_bytes(), 1))
    return target


def never(*_, **__):
    raise AssertionError("Something was computed.")
