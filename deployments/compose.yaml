# The service, Prefect with PostgreSQL, and Mosquitto. See docs/reference/service.md.
# Set these, in the environment or in a .env file beside this one:
#   TRUEUP_HTTP_TOKEN  TRUEUP_MQTT_PASSWORD  PREFECT_PASSWORD  POSTGRES_PASSWORD (letters and digits)
name: trueup

services:
  trueup:
    build:
      context: ..
      dockerfile: deployments/Dockerfile
    hostname: trueup # the deployments' names depend on it
    init: true
    restart: unless-stopped
    stop_grace_period: 90s
    depends_on: [prefect, mosquitto]
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: trueup:${PREFECT_PASSWORD:?}
      TRUEUP_HTTP_TOKEN: ${TRUEUP_HTTP_TOKEN:?}
      TRUEUP_MQTT_PASSWORD: ${TRUEUP_MQTT_PASSWORD:?}
    configs:
      - source: settings
        target: /store/trueup.toml
    volumes: ["store:/store"]
    ports: ["127.0.0.1:8765:8765"]

  prefect:
    image: prefecthq/prefect:3.9.8-python3.11
    command: prefect server start --host 0.0.0.0
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy
    environment:
      DO_NOT_TRACK: "1"
      PREFECT_SERVER_ANALYTICS_ENABLED: "false"
      PREFECT_SERVER_API_AUTH_STRING: trueup:${PREFECT_PASSWORD:?}
      PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE: prefect.server.concurrency.lease_storage.filesystem
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD:?}@postgres/prefect
      PREFECT_SERVER_UI_API_URL: /api
    volumes: ["prefect:/root/.prefect"]
    ports: ["127.0.0.1:4200:4200"]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20
    volumes: ["postgres:/var/lib/postgresql/data"]

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    environment:
      PASSWORD: ${TRUEUP_MQTT_PASSWORD:?}
    # The shipped configuration, opened to the other containers and to the user "trueup" alone.
    command:
      - sh
      - -ec
      - |
        rm -f /tmp/passwords
        mosquitto_passwd -c -b /tmp/passwords trueup "$$PASSWORD"
        chown mosquitto:mosquitto /tmp/passwords /var/lib/mosquitto
        sed -e 's/^listener .*/listener 1883/' \
            -e 's|^allow_anonymous .*|password_file /tmp/passwords|' /shipped.conf > /tmp/mosquitto.conf
        exec mosquitto -c /tmp/mosquitto.conf
    volumes: ["./mosquitto.conf:/shipped.conf:ro", "mosquitto:/var/lib/mosquitto"]
    ports: ["127.0.0.1:1883:1883"]

configs:
  settings: # the store's trueup.toml
    content: |
      [mqtt]
      host = "mosquitto"
      username = "trueup"

volumes:
  store:
  prefect:
  postgres:
  mosquitto:
