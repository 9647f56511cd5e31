#!/usr/bin/env bash
# A real two-node Slurm on the loopback interface, for trying the cluster profile. Needs root, and
# Debian's slurmctld, slurmd, slurm-client and munge. It changes nothing outside FOLDER.
#
#   scripts/local_slurm.sh start FOLDER
#   export PATH="FOLDER/bin:$PATH"
#   scripts/local_slurm.sh stop FOLDER
#
# LOCAL_SLURM_CPUS sets each node's size; LOCAL_SLURM_PORT the first of the three ports.
set -euo pipefail

fail() {
    echo "local_slurm.sh: $*" >&2
    exit 1
}

check_machine() {
    [ "$(id -u)" -eq 0 ] || fail "run it as root"
    [[ "$state" != *[[:space:]]* ]] || fail "Slurm cannot use a folder with spaces in its path"
    for program in slurmctld slurmd sbatch munged; do
        command -v "$program" >/dev/null || fail "install slurmctld slurmd slurm-client munge"
    done
    ! running slurmctld || fail "it is already running in $state"
}

write_config() {
    local port="${LOCAL_SLURM_PORT:-16817}" cpus="${LOCAL_SLURM_CPUS:-$(getconf _NPROCESSORS_ONLN)}"
    local half_mb
    half_mb="$(awk '/^MemTotal/ {print int($2 / 2048)}' /proc/meminfo)"
    cat >"$SLURM_CONF" <<END
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort=$port
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/spool/%n
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd-%n.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd-%n.log
JobCompType=jobcomp/filetxt
JobCompLoc=$state/finished-jobs.txt
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MinJobAge=600
ReturnToService=2
NodeName=DEFAULT CPUs=$cpus RealMemory=$half_mb
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=$((port + 1))
NodeName=node2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=$((port + 2))
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
END
}

# Snakemake's job steps drop SLURM_CONF, so each client is wrapped in a script that restores it.
write_clients() {
    for program in sbatch srun squeue scancel scontrol sinfo sacct sacctmgr sshare; do
        printf '#!/bin/sh\nSLURM_CONF=%q exec %q "$@"\n' "$SLURM_CONF" \
            "$(PATH=/usr/local/bin:/usr/bin command -v "$program")" >"$state/bin/$program"
        chmod +x "$state/bin/$program"
    done
}

# Slurm listens on the address of the host's name, so its daemons and jobs get a name of their own.
as_localhost() {
    unshare --uts sh -c 'hostname localhost && exec "$@"' sh "$@"
}

start() {
    check_machine
    mkdir -p "$state"/{bin,controller,spool/node1,spool/node2}
    write_config
    write_clients
    (umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
    munged --force --socket "$state/munge.socket" --key-file "$state/munge.key" \
        --pid-file "$state/munged.pid" --log-file "$state/munged.log" --seed-file "$state/munge.seed"
    as_localhost slurmctld -c
    as_localhost slurmd -N node1
    as_localhost slurmd -N node2
    for _ in $(seq 60); do
        if [ "$(timeout 5 sinfo --noheader --format "%D %t" 2>/dev/null)" = "2 idle" ]; then
            echo "Slurm is running. To use it: export PATH=\"$state/bin:\$PATH\""
            return
        fi
        sleep 0.5
    done
    tail -n 5 "$state"/slurm*.log >&2
    stop
    fail "Slurm did not start"
}

# True only for the daemon that this folder's pid file names, not for a process that reused its id.
running() {
    local pid
    pid="$(cat "$state/$1.pid" 2>/dev/null)" &&
        grep -qsaF "SLURM_CONF=$SLURM_CONF" "/proc/$pid/environ" &&
        [ "$(cat "/proc/$pid/comm")" = "${1%-node*}" ]
}

stop() {
    if running slurmctld; then
        timeout 10 scancel --partition local || true
        for _ in $(seq 20); do
            [ -n "$(timeout 5 squeue --noheader)" ] || break
            sleep 0.5
        done
    fi
    for daemon in slurmd-node1 slurmd-node2 slurmctld munged; do
        if running "$daemon"; then
            kill "$(cat "$state/$daemon.pid")"
            for _ in $(seq 50); do
                running "$daemon" || break
                sleep 0.2
            done
        fi
    done
}

[ $# -eq 2 ] && [[ "$1" =~ ^(start|stop)$ ]] || fail "usage: local_slurm.sh start|stop FOLDER"
state="$(realpath -m "$2")"
export SLURM_CONF="$state/slurm.conf" PATH="$PATH:/usr/sbin"
"$1"
