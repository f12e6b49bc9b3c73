#!/bin/bash
# Cr2 on one whole node, a day at a time. Submit it from the folder of cr2.yaml: sbatch cr2.slurm
# The signal must come early enough to write the checkpoint, which is two thirds of the memory in use.
#SBATCH --job-name=cr2
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@1800
#SBATCH --requeue
#SBATCH --open-mode=append

# No rank may be killed because another has ended first. They notice a real death themselves.
srun --kill-on-bad-exit=0 --wait=0 --cpus-per-task="$SLURM_CPUS_ON_NODE" python -m cdfci_hpc run cr2.yaml
status=$?

# 75: saved after the signal that Slurm sends ahead of the time limit.
# An allocation that gained nothing says so and ends with 1, which stops the chain.
if [ "$status" -eq 75 ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
