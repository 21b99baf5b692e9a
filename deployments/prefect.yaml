# trueup's scheduled jobs, for a process work pool called "trueup". See docs/reference/service.md.
#   TRUEUP_STORE=/var/lib/trueup prefect deploy --all --prefect-file deployments/prefect.yaml
# Nothing is pulled: the worker imports the trueup that is installed beside it.
name: trueup
pull: []

definitions:
  job: &job
    name: trueup
    work_pool:
      name: trueup
    parameters:
      store: "{{ $TRUEUP_STORE }}" # an absolute path, as the worker sees it
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW

deployments:
  - <<: *job
    entrypoint: trueup.flows.recalibrate.recalibrate
    schedules:
      - interval: 300

  - <<: *job
    entrypoint: trueup.flows.reprocess.reprocess
    schedules:
      - interval: 3600
        parameters:
          if_enabled: true # does nothing unless trueup.toml says reprocess = true

  - <<: *job
    entrypoint: trueup.flows.qc.qc
    schedules:
      - interval: 300
        parameters:
          summary: false

  - <<: *job
    entrypoint: trueup.flows.compact.compact
    schedules:
      - interval: 600

  - <<: *job
    entrypoint: trueup.flows.verify.verify
    schedules:
      - cron: "0 3 * * *"
        timezone: UTC
        parameters:
          incremental: true
