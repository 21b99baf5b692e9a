"""Prefect flows, one for each job. Importing this package does not load Prefect."""

import trueup.tasks  # noqa: F401  (it sets Prefect's defaults)
