# The service, a Ray head and any number of workers. See docs/deployment.md.
name: pierra

x-pierra: &pierra
  build: .
  init: true
  restart: unless-stopped
  shm_size: 512mb
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [cluster]
  # Docker's default keeps every line for ever.
  logging: {driver: local, options: {max-size: 20m, max-file: "5"}}

x-node-health: &node-health
  test: [CMD, test, -e, /srv/pierra/ready]
  interval: 5s
  start_period: 60s

services:
  # Makes the first client's token, once. The head makes Ray's.
  secrets:
    <<: *pierra
    restart: "no"
    command:
      - sh
      - -ec
      - >-
        cd /srv/pierra/api-secret; umask 077; test -s tokens ||
        python -c "import secrets; print('admin', secrets.token_hex(32), 'admin')" > tokens
    volumes: ["api-secret:/srv/pierra/api-secret"]

  head:
    <<: *pierra
    command: >-
      pierra node --head --host head --cpus 0
      --token-file /srv/pierra/ray-secret/token --ready-file /srv/pierra/ready
    volumes: ["ray-secret:/srv/pierra/ray-secret"]
    healthcheck: *node-health

  worker:
    <<: *pierra
    command: >-
      pierra node --address head:6379 --cpus ${PIERRA_WORKER_CPUS:-1}
      --token-file /srv/pierra/ray-secret/token --ready-file /srv/pierra/ready
    volumes: ["ray-secret:/srv/pierra/ray-secret:ro"]
    healthcheck: *node-health
    deploy:
      replicas: 2
    depends_on:
      head: {condition: service_healthy}

  service:
    <<: *pierra
    command: >-
      pierra serve --host 0.0.0.0 --port 50051 --data-dir /srv/pierra/data
      --ray-address head:6379 --tokens-file /srv/pierra/api-secret/tokens
    environment:
      RAY_AUTH_MODE: token
      RAY_AUTH_TOKEN_PATH: /srv/pierra/ray-secret/token
    volumes:
      - data:/srv/pierra/data
      - api-secret:/srv/pierra/api-secret:ro
      - ray-secret:/srv/pierra/ray-secret:ro
    networks: [cluster, outside]
    # Tokens travel in the clear without TLS, so other machines are let in only on request.
    ports: ["${PIERRA_PUBLISH_ON:-127.0.0.1}:50051:50051"]
    stop_grace_period: 60s
    healthcheck:
      test:
        - CMD-SHELL
        - >-
          PIERRA_TOKEN=$$(awk '$$1 == "admin" {print $$2}' /srv/pierra/api-secret/tokens)
          pierra status --address localhost:50051
      interval: 15s
      start_period: 60s
    depends_on:
      secrets: {condition: service_completed_successfully}
      head: {condition: service_healthy}

networks:
  cluster: {internal: true}
  outside: {}

volumes:
  data: {}
  api-secret: {}
  ray-secret: {}
