#!/usr/bin/env bash
# Takes both shipped batch files through a time limit and a requeue on a private one-node Slurm.
# Needs root, Debian's slurmctld, slurmd, slurm-client and munge, and the package with its mpich
# extra on the PATH. It takes about five minutes.
set -euo pipefail
jobs=$(cd "$(dirname "$0")/../jobs" && pwd)
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
trap 'set +e; scancel --user=root; sleep 3; kill $(jobs -p); wait; rm -rf "$work"' EXIT

export SLURM_CONF=$work/slurm.conf
cat > "$SLURM_CONF" << END
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=15
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=one NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=all Nodes=one Default=YES
END
mkdir state spool
(umask 077 && head -c 128 /dev/urandom > munge.key)
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" 2> munged.log &
sleep 1
slurmctld -D 2> slurmctld.log &
slurmd -D -N one 2> slurmd.log &

within() {
    local end=$((SECONDS + $1))
    until "${@:2}"; do
        [ "$SECONDS" -lt "$end" ] || { echo "Gave up on: ${*:2}"; tail -n 20 ./*.log; exit 1; }
        sleep 1
    done
}
is_idle() { [ "$(sinfo --noheader --format=%t 2> /dev/null)" = idle ]; }
is_second_allocation() { scontrol show job "$1" | tr -d '\n' | grep -q 'JobState=RUNNING.*Restarts=1'; }
is_interrupted() { [ "$(grep -c '^Interrupted; the same command' "$1")" -ge "$2" ]; }
seconds() { # that the results count, over all allocations
    find "$1.out" -name result.json -exec cat {} + | awk '/^ "seconds"/ { n += $2 } END { print int(n) }'
}

cp "$jobs"/{cr2,n2}.{yaml,slurm} "$jobs"/n2_paper.tsv .
for name in cr2 n2; do
    within 60 is_idle
    size=()
    if [ $name = n2 ]; then size=(--ntasks=2 --cpus-per-task=1 --mem-per-cpu=1500M); fi
    id=$(sbatch --parsable --time=2 --signal=USR1@60 --output=$name.log "${size[@]}" $name.slurm)
    within 240 is_second_allocation "$id"
    is_interrupted $name.log 1
    first=$(seconds $name)
    sleep 20
    scontrol update JobId="$id" Requeue=0
    scancel --signal=USR1 "$id"
    within 60 is_interrupted $name.log 2
    second=$(seconds $name)
    echo "$name: requeued after $first s of work, and carried on to $second s"
    [ "$first" -gt 0 ] && [ "$second" -gt "$first" ] || { cat $name.log; exit 1; }
    scancel --quiet "$id"
done
echo "Both batch files went through a time limit and a requeue."
