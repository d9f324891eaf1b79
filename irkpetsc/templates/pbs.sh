#!/usr/bin/env bash
# One long run as a chain of PBS jobs: each saves before its time is up and submits the next.
#
#   RUN="convection2d --n 20000 --out big.h5" qsub pbs.sh
#   qsig -s SIGUSR1 JOB      # Save, and end the chain.
#
# RUN holds the arguments of `irkpetsc run`, split at spaces, and must include --out. Ask for
# resources in the lines below: later jobs do not see qsub's command line. Keep ompthreads=1, or
# PBS gives every rank as many BLAS threads as ncpus.
#
#PBS -N irkpetsc
#PBS -l select=2:ncpus=64:mpiprocs=64:ompthreads=1
#PBS -l walltime=24:00:00
#PBS -j oe
#PBS -r y
#PBS -V
set -uo pipefail

# Load modules or activate an environment here, so that irkpetsc is on the PATH.

launcher=${LAUNCHER:-mpiexec}
checkpoint_every=${CHECKPOINT_EVERY:-500} # Steps that a crashed node can cost.
margin=${MARGIN:-300}                     # Seconds kept for start-up, one step and the last save.
max_jobs=${MAX_JOBS:-50}

fail() { echo "pbs.sh: $*" >&2; exit 1; }

[ -n "${PBS_JOBID:-}" ] || fail "submit this script with qsub."
[[ " ${RUN:-} " =~ \ --out[\ =] ]] || fail "set RUN to a problem and --out FILE.h5."
read -ra arguments <<<"$RUN"
script=$(realpath "$0")
cd "$PBS_O_WORKDIR" || exit 1

description=$(qstat -f "$PBS_JOBID") || fail "qstat did not describe this job."
if [[ $description =~ Resource_List\.walltime\ =\ ([0-9]+):([0-9]+):([0-9]+) ]]; then
    part=("${BASH_REMATCH[@]}")
    seconds=$((3600 * 10#${part[1]} + 60 * 10#${part[2]} + 10#${part[3]} - SECONDS - margin))
    [ "$seconds" -gt 0 ] || fail "the walltime is within the margin of $margin s. Ask for more."
    arguments+=(--wall-time "$seconds")
fi

# SIGUSR1 to this script is passed on: the run saves, and the chain ends. qdel sends
# SIGTERM to every process, and SIGKILL some seconds later.
cancelled='' launched=''
trap 'cancelled=yes; kill -USR1 $launched 2>/dev/null' USR1
trap 'cancelled=yes' TERM

output=$(mktemp) || fail "cannot create a temporary file."
[ -z "$cancelled" ] || exit 1
# shellcheck disable=SC2086
$launcher irkpetsc run "${arguments[@]}" --restart --checkpoint-every "$checkpoint_every" --json \
    >"$output" &
launched=$!
# A signal during `wait` could lose the exit status.
while kill -0 "$launched" 2>/dev/null; do sleep 0.25; done
wait "$launched"
status=$?
report=$(<"$output")
rm "$output"
echo "$report"

# A run that failed would only fail again, and one that had a signal was told to stop.
[[ $report != *"it received SIG"* ]] || cancelled=yes
if [[ $status -ne 0 && -z $cancelled && $report =~ \"finished\":\ *false ]]; then
    export JOBS_DONE=$((${JOBS_DONE:-0} + 1))
    [ "$JOBS_DONE" -lt "$max_jobs" ] ||
        fail "not finished after $max_jobs jobs. Submit it again to go on."
    exec qsub -W "depend=afterany:$PBS_JOBID" "$script"
fi
exit "$status"
