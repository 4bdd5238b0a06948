# flexops on CeleryExecutor, with PostgreSQL and Redis. See docs/how-to/deploy.md.
name: flexops

x-environment: &environment
  AIRFLOW_HOME: /data/home
  AIRFLOW__API__BASE_URL: ${BASE_URL:-http://127.0.0.1:8080}
  AIRFLOW__API__SECRET_KEY: ${API_SECRET_KEY:?run docker/new-secrets}
  AIRFLOW__API_AUTH__JWT_SECRET: ${JWT_SECRET:?run docker/new-secrets}
  AIRFLOW__CELERY__BROKER_URL: redis://:${REDIS_PASSWORD:?run docker/new-secrets}@redis:6379/0
  AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
  AIRFLOW__CORE__EXECUTOR: CeleryExecutor
  AIRFLOW__CORE__FERNET_KEY: ${FERNET_KEY:?run docker/new-secrets}
  AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg://airflow:${POSTGRES_PASSWORD:?run docker/new-secrets}@postgres:5432/airflow
  AIRFLOW__LOGGING__BASE_LOG_FOLDER: /data/logs
  FLEXOPS_OUT: ${STORE:-/data/store/out}
  FLEXOPS_REHEARSAL_SANDBOX_URL: http://sandbox:8083
  FLEXOPS_SANDBOX_TOKEN: ${SANDBOX_TOKEN:?run docker/new-secrets}
  FLEXOPS_SANDBOX_URL: http://sandbox:8081
  FLEXOPS_SITES: /data/sites
  FLEXOPS_STATE: /data/store/state

x-sites: &sites
  type: bind
  source: ${SITES_DIR:?set it to the absolute path of the folder of sites}
  target: /data/sites

x-flexops: &flexops
  build: {context: .., dockerfile: docker/Dockerfile}
  environment: *environment
  # The tokens that site files name, AWS_* for a store on S3, and Airflow settings that are not set above.
  env_file: [{path: sites.env, required: false}]
  # A container's loopback is its own. By this name it reaches the host's devices, webhooks and sources.
  extra_hosts: ["host.docker.internal:host-gateway"]
  volumes: [*sites, "store:/data/store", "logs:/data/logs"]
  depends_on:
    init: {condition: service_completed_successfully}
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-probe: &probe
  interval: 60s
  timeout: 30s
  retries: 3
  start_period: 120s

services:
  postgres:
    image: postgres:15-bookworm
    environment:
      POSTGRES_USER: airflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run docker/new-secrets}
    volumes: ["database:/var/lib/postgresql/data"]
    restart: unless-stopped
    healthcheck:
      # Over TCP, since the server that makes the database answers on its socket too early.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, airflow]
      interval: 5s
      retries: 12

  redis:
    image: redis:7.2-bookworm
    # Nothing is saved: Airflow queues again whatever Redis loses.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?run docker/new-secrets}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run docker/new-secrets}
    restart: unless-stopped
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      retries: 12

  init:
    <<: *flexops
    command: [init]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}
      redis: {condition: service_healthy}

  api-server:
    <<: *flexops
    command: [api-server, --host, 0.0.0.0, --port, "8080", --proxy-headers]
    environment:
      <<: *environment
      FLEXOPS_ADMIN_PASSWORD: ${ADMIN_PASSWORD:?run docker/new-secrets}
      # A TLS proxy on the host arrives from Docker's gateway, whose address is not fixed.
      FORWARDED_ALLOW_IPS: "*"
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8080/execution/health')"]

  scheduler:
    <<: *flexops
    command: [scheduler]
    healthcheck:
      <<: *probe
      test: [CMD, python, -m, flexops.deploy.stack, airflow, jobs, check, --local, --job-type, SchedulerJob]

  dag-processor:
    <<: *flexops
    command: [dag-processor]
    healthcheck:
      <<: *probe
      test: [CMD, python, -m, flexops.deploy.stack, airflow, jobs, check, --local, --job-type, DagProcessorJob]

  triggerer:
    <<: *flexops
    command: [triggerer]
    healthcheck:
      <<: *probe
      test: [CMD, python, -m, flexops.deploy.stack, airflow, jobs, check, --local, --job-type, TriggererJob]

  worker:
    <<: *flexops
    command: [worker]
    deploy: {replicas: 2}
    # A worker that is told to stop finishes its tasks first.
    stop_grace_period: 5m
    healthcheck:
      <<: *probe
      test:
        - CMD-SHELL
        - >-
          python -m flexops.deploy.stack celery --app airflow.providers.celery.executors.celery_executor.app
          inspect ping --timeout 10 --destination "celery@$$HOSTNAME"

  # The BSP of sites that name no market, and of all rehearsals.
  sandbox:
    <<: *flexops
    command: [sandbox, 0.0.0.0, "8081", "8083"]
    volumes: [*sites, "sandbox:/data/home"]
    healthcheck:
      <<: *probe
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8083))"]

  # A `flexops control` for each site that has a link. With none, it idles.
  controllers:
    <<: *flexops
    command: [controllers]

  # Only for sites on UFTP or the Nordic market: docker compose --profile inbox up
  inbox:
    <<: *flexops
    profiles: [inbox]
    command: [flexops, inbox, /data/sites, --out, "${STORE:-/data/store/out}", --host, 0.0.0.0]
    ports: ["127.0.0.1:8082:8082"]

volumes:
  database:
  logs:
  sandbox:
  store:
