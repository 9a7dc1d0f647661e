#!/bin/bash
# Run a dasksparse command in one Slurm allocation, with a worker for each task. If the walltime
# ends it, submit the same line again: the job resumes.
#
#   INTERFACE=ib0 sbatch --ntasks 16 cluster/slurm-allocation.sh regularize sky.fits fit.zarr --lam 1
#
#SBATCH --job-name=dasksparse
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=60
set -euo pipefail
: "${DASK_CONFIG:?run cluster/make-tls.sh DIR, and export DASK_CONFIG=DIR}"
file=$PWD/scheduler-$SLURM_JOB_ID.json
shared=(--scheduler-file "$file" --protocol tls ${INTERFACE:+--interface "$INTERFACE"})
cluster() { python -c "import sys, distributed; distributed.Client(scheduler_file=sys.argv[1]).$1" "$file"; }

rm -f "$file" # A requeued job has the same number.
dask scheduler "${shared[@]}" --port 0 --dashboard-address 127.0.0.1:8787 &
until [ -s "$file" ]; do
    kill -0 $! # This ends the script if the scheduler has failed.
    sleep 1
done
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 \
    dask worker "${shared[@]}" --nthreads "$SLURM_CPUS_PER_TASK" \
    --memory-limit "$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK))MiB" &
cluster "wait_for_workers($SLURM_NTASKS, timeout=600)"

status=0
dasksparse "$@" --scheduler "$file" || status=$?
cluster "shutdown()"
wait
exit $status
