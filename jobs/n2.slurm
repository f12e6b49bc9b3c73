#!/bin/bash
# The N2 curve, a point to a rank. Submit it from the folder of n2.yaml: sbatch n2.slurm
#SBATCH --job-name=n2-curve
#SBATCH --ntasks=30
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=8G
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# No rank may be killed because another has ended first. They notice a real death themselves.
srun --kill-on-bad-exit=0 --wait=0 --cpus-per-task="$SLURM_CPUS_PER_TASK" python -m cdfci_hpc.curve n2.yaml
status=$?

# 75: saved after the signal that Slurm sends ahead of the time limit.
# An allocation that gained nothing says so and ends with 1, which stops the chain.
if [ "$status" -eq 75 ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
