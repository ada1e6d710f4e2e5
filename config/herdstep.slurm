#!/bin/bash
# One evaluation on several nodes: sbatch config/herdstep.slurm request.json results
# The request, its files and the results' folder must be on a file system that all nodes share.
#SBATCH --job-name=herdstep
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=12:00:00
# After a node's failure the job starts again, and goes on from its checkpoint.
#SBATCH --requeue
set -euo pipefail

# Calls beyond a quarter of a node's memory are mapped from files in TMPDIR, which should be a disk of the node's own.
export TMPDIR=${TMPDIR:-/tmp}
mpirun --bind-to none -x TMPDIR herdstep run "$1" --out "$2" --reliabilities
