"""The tasks of the jobs that keep a store in order."""

from trueup.jobs import recovery, upkeep
from trueup.tasks.steps import step

tidy = step(upkeep.tidy)
check = step(upkeep.check)
copy = step(recovery.copy)
