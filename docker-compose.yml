# Two API replicas behind a proxy, and a worker. They share only PostgreSQL and the store.
# Start with: POSTGRES_PASSWORD=... HERDSTEP_ADMIN_KEY=... docker compose up --build
x-herdstep: &herdstep
  build: .
  restart: unless-stopped
  # Longer than drain_seconds.
  stop_grace_period: 45s
  volumes:
    - store:/store
  depends_on:
    postgres:
      condition: service_healthy

x-environment: &environment
  DATABASE_URL: postgres://herdstep:${POSTGRES_PASSWORD:?choose letters and digits}@postgres/herdstep

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: herdstep
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose letters and digits}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "herdstep"]
      interval: 2s
      retries: 30

  api:
    <<: *herdstep
    environment:
      <<: *environment
      HERDSTEP_ADMIN_KEY: ${HERDSTEP_ADMIN_KEY:?choose a long random key}
      HERDSTEP_WORKERS: "0"
    deploy:
      replicas: 2

  proxy:
    image: nginx:stable
    restart: unless-stopped
    volumes:
      - ./config/proxy.conf:/etc/nginx/conf.d/default.conf:ro
    ports:
      - "127.0.0.1:8080:8080"
    depends_on:
      - api

  worker:
    <<: *herdstep
    environment: *environment
    command: ["worker", "--listen", "0.0.0.0:8080"]

volumes:
  database:
  store:
