# A scheduler, two workers and one job, which share the folder DATA. It holds job.toml.
#   DATA=/path/to/folder docker compose -f deploy/compose.yaml run --build --rm job
#   DATA=/path/to/folder docker compose -f deploy/compose.yaml down
name: heatflow

x-node: &node
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  user: "${OWNER:-1000}" # the user id that may write in DATA
  volumes:
    - "${DATA:?set DATA to the folder of job.toml}:/data"

services:
  scheduler:
    <<: *node
    command: [dask, scheduler]
    ports:
      - "127.0.0.1:8787:8787" # the dashboard. Whoever reaches port 8786 can run code.

  worker:
    <<: *node
    command:
      [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  job:
    <<: *node
    # The shell fills {date} in the job's paths with DATE, or else with today's date.
    entrypoint: [sh, -c, 'exec "$$@" --set "date=$${DATE:-$$(date -u +%F)}"', sh]
    environment: [DATE]
    restart: "no" # bad input (status 2) and a rejected model (3) will not mend themselves
    command: [heatflow, run, /data/job.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [scheduler, worker]
