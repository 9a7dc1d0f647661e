import numpy as np
from dasksparse.kernels.transforms import fields
from dasksparse.kernels.transforms.quadrature import Stopping
def synthesize(alm, nside, *, spin=2, single=False, threads=1):
    return np.stack([fields.synthesize([[a]], nside, threads, spin) for a in alm])
def analyze(maps, nside, lmax, *, iterations=0, spin=2, single=False, threads=1):
    return np.stack([fields.analyze([m], nside, lmax, Stopping(0), threads, spin=spin)[0] for m in maps])
