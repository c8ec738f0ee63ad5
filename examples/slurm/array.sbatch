#!/bin/sh
#SBATCH --array=1-3
#SBATCH --time=00:30:00
#SBATCH --mem=2G
# Independent workers share one study, and together stop at its budget. In this folder:
#   asktell init ball --input speed=5:60 --input angle=5:85 --output distance --seed 0
#   sbatch array.sbatch
# The time limit starts no run in the job's last ten minutes. Submitting again resumes.
exec asktell run ball --budget 16 --time-limit 20m -- ./simulate {speed} {angle}
