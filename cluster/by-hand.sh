#!/bin/bash
# A cluster on hosts that share a file system and have no batch system. Stop each part with Ctrl-C.
#
#   on one host:    cluster/by-hand.sh scheduler /shared/scheduler.json --interface eth0
#   on each host:   cluster/by-hand.sh worker /shared/scheduler.json --interface eth0 --memory-limit 16GB
#   on any host:    dasksparse regularize sky.fits fit.zarr --lam 1 --scheduler /shared/scheduler.json
#
# Further options go to `dask scheduler` or `dask worker`. Workers may join and leave at any time.
set -euo pipefail
: "${DASK_CONFIG:?run cluster/make-tls.sh DIR, and export DASK_CONFIG=DIR}"
shared=(--scheduler-file "${2:?give scheduler or worker, and then the scheduler file}" --protocol tls)
case $1 in
scheduler) exec dask scheduler "${shared[@]}" --dashboard-address 127.0.0.1:8787 "${@:3}" ;;
worker) exec dask worker "${shared[@]}" "${@:3}" ;;
*) echo "The role is scheduler or worker, not $1." >&2 && exit 2 ;;
esac
