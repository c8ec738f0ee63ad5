#!/bin/sh
# One coordinator, on a login node, submits each run as a job. Start it in this folder: ./coordinator.sh
# Arguments are passed on, such as --partition short --sbatch account=physics. Starting it again resumes.
set -e
[ -d ball ] || asktell init ball --input speed=5:60 --input angle=5:85 --output distance --seed 0
asktell run ball --budget 16 --workers 4 --slurm --time 00:10:00 --sbatch mem=1G "$@" -- ./simulate {speed} {angle}
asktell status ball
