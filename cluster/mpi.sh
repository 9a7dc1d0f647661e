#!/bin/bash
# Run a dasksparse command on MPI ranks, through dask-mpi. Rank 0 is the scheduler.
#
#   WORKERS=16 THREADS=8 MEMORY=16GB INTERFACE=ib0 cluster/mpi.sh regularize sky.fits fit.zarr --lam 1
set -euo pipefail
: "${DASK_CONFIG:?run cluster/make-tls.sh DIR, and export DASK_CONFIG=DIR}"
: "${WORKERS:?the number of workers}" "${THREADS:?for each worker}" "${MEMORY:?for each worker}"
file=$PWD/scheduler-$$.json
cluster() { python -c "import sys, distributed; distributed.Client(scheduler_file=sys.argv[1]).$1" "$file"; }

# Many MPI libraries do not survive a fork, so the workers run without Dask's nanny, which would
# otherwise set these limits.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 MALLOC_TRIM_THRESHOLD_=65536

# Ranks go to the nodes in turn, and none is bound to a core, since each has many threads.
case $(mpirun --version 2>&1) in
*"Open MPI"* | *OpenRTE* | *open-mpi*)
    # The scheduler needs no slot of its own. Other nodes get only the variables that are named.
    launch=(--map-by node:OVERSUBSCRIBE --bind-to none)
    for name in $(compgen -e); do
        case $name in
        DASK* | *_NUM_THREADS | MALLOC_* | *PATH | PYTHON* | MPI4PY_* | AWS_* | FSSPEC_*)
            launch+=(-x "$name")
            ;;
        esac
    done
    ;;
*) launch=(-ppn 1 -bind-to none -genvall) ;; # MPICH
esac
mpirun "${launch[@]}" -np $((WORKERS + 1)) "$(command -v dask-mpi)" --worker-class distributed.Worker \
    --nthreads "$THREADS" --memory-limit "$MEMORY" --dashboard-address 127.0.0.1:8787 \
    --scheduler-file "$file" --protocol tls ${INTERFACE:+--interface "$INTERFACE"} </dev/null &
ranks=$!
trap 'kill $ranks 2>/dev/null || true; rm -f "$file"' EXIT
until [ -s "$file" ]; do
    kill -0 $ranks # This ends the script if mpirun has failed.
    sleep 1
done
cluster "wait_for_workers($WORKERS, timeout=600)"

status=0
dasksparse "$@" --scheduler "$file" || status=$?
cluster "shutdown()"
wait
exit $status
