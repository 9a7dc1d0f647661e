#!/usr/bin/env python
"""Run a dasksparse command on Slurm jobs that come and go with the work, through dask-jobqueue.

Start it where it may stay for the whole run, such as a login node:

    cluster/slurm_adaptive.py --jobs 50 --interface ib0 -- regularize 'sims/*.fits' fit.zarr --lam 1
"""

import argparse
import os
import subprocess
import sys

from dask_jobqueue import SLURMCluster
from distributed import Security

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--jobs", type=int, default=10, help="the most Slurm jobs at once")
parser.add_argument("--cores", type=int, default=8, help="for each job")
parser.add_argument("--memory", default="16GB", help="for each job")
parser.add_argument("--minutes", type=int, default=60, help="each job's walltime")
parser.add_argument("--margin", type=int, default=300, help="seconds to retire before walltime")
parser.add_argument("--partition")
parser.add_argument("--account")
parser.add_argument("--interface", help="the network that the nodes share, such as ib0")
parser.add_argument("command", nargs="+", help="the arguments of dasksparse, after --")
options = parser.parse_args()

security = Security()
if not security.require_encryption:
    parser.error("TLS is off. Run cluster/make-tls.sh DIR, and export DASK_CONFIG=DIR.")
lifetime = 60 * options.minutes - options.margin
if lifetime <= 0:
    parser.error("--margin must be shorter than the walltime.")
stagger = min(options.margin, lifetime) // 5

with SLURMCluster(
    cores=options.cores,
    processes=1,
    memory=options.memory,
    walltime=f"00:{options.minutes}:00",
    queue=options.partition,
    account=options.account,
    interface=options.interface,
    security=security,
    log_directory=os.path.abspath("dask-logs"),
    scheduler_options={"dashboard_address": "127.0.0.1:8787"},
    # Workers hand over their results and leave before Slurm ends them, and not all at once.
    worker_extra_args=[f"--lifetime={lifetime}s", f"--lifetime-stagger={stagger}s"],
) as cluster:
    cluster.adapt(minimum_jobs=1, maximum_jobs=options.jobs)
    command = ["dasksparse", *options.command, "--scheduler", cluster.scheduler_address]
    status = subprocess.call(command)
sys.exit(status)
