# Three brokers on one machine, with a journal in a shared volume. In this folder:
#   printf 'RANGECAST_JWT_SECRET=%s\nRANGECAST_MESH_SECRET=%s\n' $(openssl rand -hex 32) $(openssl rand -hex 32) > .env
#   docker compose up --build --wait
# They listen on the machine's loopback, where nginx.conf expects them.

name: rangecast

x-broker: &broker
  build:
    context: ../..
    dockerfile: examples/deploy/Dockerfile
  environment:
    RANGECAST_JOIN: ws://a:7400,ws://b:7400,ws://c:7400
    RANGECAST_JOURNAL: /data
    RANGECAST_JWT_SECRET: ${RANGECAST_JWT_SECRET:?put it in .env}
    RANGECAST_MESH_SECRET: ${RANGECAST_MESH_SECRET:?put it in .env}
  volumes:
    - journal:/data
  healthcheck:
    test: [CMD, node, -e, "fetch('http://127.0.0.1:7400/readyz').then(({ ok }) => process.exit(ok ? 0 : 1))"]
    interval: 10s
    start_period: 30s
  restart: unless-stopped
  # A broker takes up to 15 s to drain.
  stop_grace_period: 30s

services:
  a:
    <<: *broker
    command: [serve, --id, a, --advertise, "ws://a:7400"]
    ports: ["127.0.0.1:7401:7400"]
  b:
    <<: *broker
    command: [serve, --id, b, --advertise, "ws://b:7400"]
    ports: ["127.0.0.1:7402:7400"]
  c:
    <<: *broker
    command: [serve, --id, c, --advertise, "ws://c:7400"]
    ports: ["127.0.0.1:7403:7400"]

volumes:
  journal:
