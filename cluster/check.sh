#!/bin/bash
# Run the recipes for real, and compare each one's result with a local run.
#
#   cluster/check.sh [hosts] [mpich] [openmpi] [allocation] [adaptive]
#
# It needs root on Debian, and the Python environment of dasksparse on PATH. It installs Slurm, MPICH,
# Open MPI and the `cluster` extra if they are missing. All services run in network and process
# namespaces of their own: nothing outside can reach them, and they end with this script.
set -euo pipefail
recipes=$(dirname "$(realpath "$0")")
JOB=(regularize ../maps.zarr fit.zarr --sparsity 0.7 --scale norm --lmax 768)

install() {
    local packages=(slurmctld slurmd slurm-client mpich libmpich-dev openmpi-bin iproute2 openssl)
    if [ "$(dpkg-query -Wf '${db:Status-Status}\n' "${packages[@]}" 2>&1 | sort -u)" != installed ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qqy --no-install-recommends "${packages[@]}"
    fi
    python -c 'import dask_jobqueue, dask_mpi, mpi4py' 2>/dev/null ||
        python -m pip install -qe "$recipes/..[cluster]"
}

until_true() {
    for _ in {1..1500}; do
        if eval "$1"; then return; fi
        sleep 0.2
    done
    echo "Gave up waiting for: $1" && exit 1
}

written() { find fit.zarr.partial -path '*/store/alm/c/*' -type f ! -name '*.tmp' 2>/dev/null | wc -l; }

start_network() {
    hostname localhost
    mount -t tmpfs tmpfs /run
    ip link set lo up
    ip link add name switch type bridge
    ip address add 192.0.2.254/24 dev switch
    ip link set switch up
    for n in 1 2 3; do
        ip netns add host$n
        ip link add name port$n type veth peer name eth0 netns host$n
        ip link set port$n master switch up
        ip -n host$n address add 192.0.2.$n/24 dev eth0
        ip -n host$n link set eth0 up
        ip -n host$n link set lo up
    done
}

start_slurm() {
    export SLURM_CONF=$WORK/slurm/slurm.conf
    if [ -e "$SLURM_CONF" ]; then return; fi
    mkdir -p "$WORK"/slurm/{state,spool}
    cat >"$SLURM_CONF" <<END
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
StateSaveLocation=$WORK/slurm/state
SlurmdSpoolDir=$WORK/slurm/spool
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
END
    slurmctld -D >"$WORK/slurm/slurmctld.log" 2>&1 &
    slurmd -D >"$WORK/slurm/slurmd.log" 2>&1 &
    until_true '[ "$(sinfo -ho %t)" = idle ]'
}

# Three hosts. One of the two workers is killed in mid-run.
check_hosts() {
    local file=$PWD/scheduler.json parts=()
    ip netns exec host1 setsid "$recipes/by-hand.sh" scheduler "$file" --interface eth0 &
    parts+=($!)
    for n in 2 3; do
        ip netns exec host$n setsid "$recipes/by-hand.sh" worker "$file" --interface eth0 \
            --nthreads 1 --memory-limit 2GB &
        parts+=($!)
    done
    until_true 'grep -q "Register worker.*tls://192.0.2.2" log && grep -q "Register worker.*tls://192.0.2.3" log'
    ip netns exec host1 dasksparse "${JOB[@]}" --scheduler "$file" &
    local job=$!
    until_true '[ "$(written)" -ge 9 ]'
    kill -KILL -- "-${parts[2]}"
    wait $job
    kill "${parts[@]:0:2}"
}

# Run mpi.sh on the three hosts with this mpirun, and look at each rank's host, cores and variables.
# `remote` stands in for ssh, and like it passes on no environment.
run_mpi() {
    mkdir bin
    printf '#!/bin/sh\nexec %s "$@"\n' "$(command -v "$1")" >bin/mpirun
    cat >bin/remote <<'END'
#!/bin/bash
while [[ $1 = -* ]]; do shift; done
host=host${1##*.}
exec env -i PATH=/usr/sbin:/usr/bin HOME="$PWD" ip netns exec "$host" \
    unshare --uts sh -c "hostname $host; ${*:2}"
END
    cat >bin/dask-mpi <<END
#!/bin/bash
echo "\$(hostname) \$(taskset -cp \$\$ | cut -d: -f2) \$OMP_NUM_THREADS \$DASK_CONFIG" >>"$PWD/ranks"
exec "$(command -v dask-mpi)" "\$@"
END
    chmod +x bin/*
    printf "192.0.2.%s$2\n" 1 2 3 >hosts
    PATH=$PWD/bin:$PATH WORKERS=2 THREADS=1 MEMORY=2GB INTERFACE=eth0 "$recipes/mpi.sh" "${JOB[@]}"
    grep -q "Cluster of 2 workers" log
    sort ranks | diff - <(printf "host%s $(taskset -cp $$ | cut -d: -f2) 1 $DASK_CONFIG\n" 1 2 3)
}

check_mpich() {
    # mpi4py's wheel looks for MPICH under the standard name, which Debian does not give it.
    ln -s /usr/lib/*/libmpich.so.12 libmpi.so.12
    LD_LIBRARY_PATH=$PWD MPI4PY_MPIABI=mpich HYDRA_HOST_FILE=$PWD/hosts \
        HYDRA_IFACE=switch HYDRA_LAUNCHER=ssh HYDRA_LAUNCHER_EXEC=$PWD/bin/remote run_mpi mpirun.mpich :4
}

check_openmpi() {
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_orte_default_hostfile=$PWD/hosts \
        OMPI_MCA_plm_rsh_agent=$PWD/bin/remote OMPI_MCA_plm_rsh_no_tree_spawn=1 \
        MPI4PY_MPIABI=openmpi run_mpi mpirun.openmpi " slots=4"
}

# The first allocation is ended in mid-run, with the signals that a walltime sends.
check_allocation() {
    start_slurm
    local submit=(sbatch --parsable --ntasks 2 --cpus-per-task 1 --output log --open-mode append) first
    first=$(INTERFACE=lo "${submit[@]}" "$recipes/slurm-allocation.sh" "${JOB[@]}")
    until_true '[ "$(written)" -ge 9 ]'
    scancel "$first"
    until_true '[ -z "$(squeue -h)" ]'
    INTERFACE=lo "${submit[@]}" "$recipes/slurm-allocation.sh" "${JOB[@]}"
    until_true '[ -z "$(squeue -h)" ]'
    grep -q "Resuming the unfinished" log
    grep -q "^Wrote fit.zarr" log
}

# Workers retire after about 15 s. Pausing them keeps the work from ending, on any machine, before
# the cluster has grown, Slurm has killed one worker, and another has retired.
check_adaptive() {
    start_slurm
    DASK_DISTRIBUTED__ADAPTIVE__TARGET_DURATION=0.5s "$recipes/slurm_adaptive.py" --jobs 2 \
        --cores 1 --memory 2GB --minutes 1 --margin 45 --interface lo -- "${JOB[@]}" &
    local job=$! first second
    until_true '[ -e fit.zarr.partial/run-*/checkpoints ]'
    first=$(squeue -ho %i --sort i | sed -n 1p)
    scancel --full --signal STOP "$first"
    until_true '[ "$(grep -l "Registered to: *tls://" dask-logs/*.err | wc -l)" -ge 2 ]'
    second=$(squeue -ho %i --sort i | sed -n 2p)
    scancel --full --signal KILL "$first"
    scancel --full --signal STOP "$second"
    sleep 19
    scancel --full --signal CONT "$second"
    wait $job
    grep -q "worker-lifetime-reached" dask-logs/*.err
    until_true '[ -z "$(squeue -h)" ]'
}

compare() {
    dasksparse verify fit.zarr
    test ! -e fit.zarr.partial
    python - <<END
import xarray as xr
found, local = xr.open_zarr("fit.zarr"), xr.open_zarr("../local/fit.zarr")
for name, values in local.data_vars.items():
    assert abs(found[name] - values).max(skipna=False) <= 1e-10 * abs(values).max(), name
END
}

if [ $$ != 1 ]; then
    install
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    WORK=$work unshare --net --uts --pid --mount-proc --kill-child bash "$recipes/check.sh" "$@"
    exit
fi

trap '[ $? = 0 ] || { tail -n 40 log dask-logs/*.err "$WORK"/slurm/*.log 2>/dev/null || true; echo FAILED; } >&3' EXIT
exec 3>&1
[ $# != 0 ] || set -- hosts mpich openmpi allocation adaptive
start_network
cd "$WORK"
export DASK_CONFIG=$WORK/tls DASK_TEMPORARY_DIRECTORY=$WORK
"$recipes/make-tls.sh" tls
python - <<END
import numpy as np, dasksparse as dsp
dsp.save(dsp.simulate(1 / (1 + np.arange(769.0)) ** 2, realizations=16, seed=1, nside=512), "maps.zarr")
END
mkdir local && (cd local && dasksparse "${JOB[@]}" >log 2>&1)
for name; do
    mkdir "$WORK/$name" && cd "$WORK/$name"
    SECONDS=0
    "check_$name" >>log 2>&1
    compare >>log 2>&1
    echo "$name: same as the local run ($SECONDS s)"
done
