#!/usr/bin/env bash
# One long run as a chain of Slurm jobs: each saves before its time is up and requeues itself.
#
#   sbatch --ntasks 256 slurm.sh convection2d --n 20000 --out big.h5
#   scancel --batch --signal=USR1 JOB      # Save, and end the chain.
#
# The arguments go to `irkpetsc run`, and must include --out.
#
#SBATCH --job-name=irkpetsc
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

# Load modules or activate an environment here, so that irkpetsc is on the PATH.

launcher=${LAUNCHER:-srun}                # For example "srun --mpi=pmix", or "mpiexec".
checkpoint_every=${CHECKPOINT_EVERY:-500} # Steps that a crashed node can cost.
margin=${MARGIN:-300}                     # Seconds kept for start-up, one step and the last save.
max_jobs=${MAX_JOBS:-50}

fail() { echo "slurm.sh: $*" >&2; exit 1; }

[ -n "${SLURM_JOB_ID:-}" ] || fail "submit this script with sbatch."
[[ " $* " =~ \ --out[\ =] ]] || fail "give a problem and --out FILE.h5."

# squeue prints [[days-]hours:]minutes:seconds, or a word if there is no limit. The first job of an
# array shares its number with the whole array.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}
left=$(squeue --noheader --jobs "$job" --format %L) || fail "squeue did not give the time left."
if [[ $left =~ ((([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]+) ]]; then
    part=("${BASH_REMATCH[@]}")
    hours=$((24 * 10#${part[3]:-0} + 10#${part[4]:-0}))
    seconds=$((3600 * hours + 60 * 10#${part[5]} + 10#${part[6]} - margin))
    [ "$seconds" -gt 0 ] || fail "$left is within the margin of $margin s. Ask for more time."
    set -- "$@" --wall-time "$seconds"
fi

# SIGUSR1 to this script is passed on: the run saves, and the chain ends. A plain scancel and
# pre-emption send SIGTERM to every process, and then Slurm decides how long they have.
cancelled='' launched=''
trap 'cancelled=yes; kill -USR1 $launched 2>/dev/null' USR1
trap 'cancelled=yes' TERM

output=$(mktemp) || fail "cannot create a temporary file."
[ -z "$cancelled" ] || exit 1
# shellcheck disable=SC2086
$launcher irkpetsc run "$@" --restart --checkpoint-every "$checkpoint_every" --json \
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
    [ $((${SLURM_RESTART_COUNT:-0} + 1)) -lt "$max_jobs" ] ||
        fail "not finished after $max_jobs jobs. Submit it again to go on."
    exec scontrol requeue "$job"
fi
exit "$status"
