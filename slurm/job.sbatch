#!/usr/bin/env bash
# Run firedrake-sparse as a SLURM job that stops ahead of its time limit and requeues itself:
#
#   sbatch [SBATCH OPTIONS] job.sbatch solve PROBLEM --out DIR [FLAGS]
#
# submit-sweep uses this script too. See docs/cluster.md.
#SBATCH --job-name=firedrake-sparse --requeue --open-mode=append --signal=B:USR1@300

# ---- Edit for your site ----------------------------------------------------------------------------------------
##SBATCH --account=my-project --partition=compute
# Give the tasks to sbatch. An --ntasks here would outrank its --nodes and --ntasks-per-node.
#SBATCH --time=04:00:00
# module load openmpi
venv=""                     # a Firedrake venv with firedrake-sparse in it; empty keeps the submitting shell's
container=()                # or an image with both, as in (apptainer exec /path/to/firedrake.sif)
launcher=(srun --mpi=pmix)  # or (mpiexec)
cache=${TMPDIR:-/tmp}/firedrake-sparse-$UID  # for compiled kernels; must be on each node's own disk
# ----------------------------------------------------------------------------------------------------------------

# Seconds from the signal until the job is requeued whether or not the run has stopped. SLURM may send the signal a
# minute early but never late, so this must be less than the 300 above.
patience=240
# A level that takes longer than the time limit would be tried for ever.
max_requeues=20

if [ $# -eq 0 ]; then
  echo "usage: sbatch [SBATCH OPTIONS] job.sbatch solve PROBLEM --out DIR [FLAGS]" >&2
  exit 2
fi
# shellcheck disable=SC1091
[ -z "$venv" ] || source "$venv/bin/activate" || exit 2
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export FIREDRAKE_CACHE_DIR=$cache XDG_CACHE_HOME=$cache
export PYOP2_CACHE_DIR=$cache/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=$cache/tsfc

# Runs on each node. Kernels are code, so a cache that another user has made is refused.
# shellcheck disable=SC2016
own_cache='mkdir -p -m 700 "$0" && [ -O "$0" ] || { echo "job.sbatch: the cache $0 is not yours" >&2; exit 2; }'
command=(bash -c "$own_cache"'; exec "$@"' "$cache" "${container[@]}" firedrake-sparse "$@")
case " $* " in
  *" --count "* | *" --check "* | *" --collect "*) exec "${command[@]}" ;;
  " solve "* | " simulate "*) command+=(--resume) ;;
  " sweep "*) [ -z "$SLURM_ARRAY_TASK_ID" ] || command+=(--index "$SLURM_ARRAY_TASK_ID") ;;
esac
tasks=${SLURM_NTASKS:-$((${SLURM_JOB_NUM_NODES:-1} * ${SLURM_NTASKS_PER_NODE:-1}))}
[ "$tasks" -eq 1 ] || command=("${launcher[@]}" "${command[@]}")

# The shell handles a signal only while it waits for a command in the background.
warned=""
trap 'warned=yes' USR1
"${command[@]}" &
run=$!
wait "$run"
status=$?
# Without the warning, 75 means scancel or a full disk, and neither calls for another try.
[ -n "$warned" ] || exit "$status"

kill -USR1 "$run" 2>/dev/null
deadline=$((SECONDS + patience))
while kill -0 "$run" 2>/dev/null && [ "$SECONDS" -lt "$deadline" ]; do sleep 1; done
if ! kill -0 "$run" 2>/dev/null; then
  wait "$run"
  status=$?
  case $status in 0 | 2 | 3) exit "$status" ;; esac
fi

if [ "${SLURM_RESTART_COUNT:-0}" -ge "$max_requeues" ]; then
  echo "job.sbatch: not finished after $max_requeues requeues. Submit it again, perhaps with a longer --time." >&2
  exit 75
fi
# The plain id of an array's last task stands for the whole array.
job=$SLURM_JOB_ID
[ -z "$SLURM_ARRAY_TASK_ID" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
echo "job.sbatch: requeueing job $job"
scontrol requeue "$job"
exit 75
