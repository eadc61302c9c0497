#!/bin/bash
# From the project's root, with its environment active:
#   sbatch deploy/slurm/heatflow.sbatch JOB.toml --set date=$(date -u +%F) --jobs 8 --queue compute
#SBATCH --job-name=heatflow
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=08:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# This allocation holds the scheduler and the driver. A requeued job resumes with the same date, and
# adds to its log. No exit status requeues it, so bad input (2) and a rejected model (3) are final.
exec python deploy/slurm/run_job.py "$@"
