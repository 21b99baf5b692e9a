"""The tasks of the jobs that keep a store in order."""

from trueup.jobs import qc, recovery, upkeep
from trueup.tasks.steps import step

tidy = step(upkeep.tidy)
check = step(upkeep.check)
run_tests = step(qc.run_tests)
copy = step(recovery.copy)
