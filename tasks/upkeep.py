"""The tasks of the jobs that keep a store in order."""

from trueup.jobs import upkeep
from trueup.tasks.steps import step

join_small_files = step(upkeep.join_small_files)
check = step(upkeep.check)
