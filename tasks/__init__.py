"""The jobs and their steps, as plain functions. `trueup.flows` runs them as Prefect tasks."""
