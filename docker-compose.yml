# `docker compose up` builds the demo and serves it on http://127.0.0.1:8000.
# `PHOTOS=~/Pictures docker compose up photos` serves your own on http://127.0.0.1:8080.
#
# The ports are published on loopback, but before Docker 28 other machines on the same network
# can reach them too. To require a key: `SSMH_API_KEY=... docker compose up`.

x-ssmh: &ssmh
  build:
    context: .
    dockerfile: docker/Dockerfile
  init: true
  volumes:
    - models:/var/lib/ssmh/models
    - items:/var/lib/ssmh/data
    - cache:/var/lib/ssmh/cache

x-keys: &keys
  SSMH_API_KEY: ${SSMH_API_KEY:-}
  SSMH_READ_KEY: ${SSMH_READ_KEY:-}
  SSMH_ALLOWED_HOSTS: ${SSMH_ALLOWED_HOSTS:-}

x-serving: &serving
  <<: *ssmh
  command: [ssmh, serve, --host, 0.0.0.0, --port, "8000", --allow-no-key]
  restart: unless-stopped
  stop_grace_period: 70s

x-replica: &replica
  <<: *serving
  profiles: [milvus]
  environment:
    <<: *keys
    SSMH_MILVUS_URI: http://milvus:19530
  volumes:
    - models:/var/lib/ssmh/models
    - cache:/var/lib/ssmh/cache
  depends_on:
    migrate:
      condition: service_completed_successfully

services:
  # Trains and indexes the demo, unless the volumes already hold a collection.
  trainer:
    <<: *ssmh
    command:
      - ssmh
      - demo
      - --no-serve
      - --folder=/var/lib/ssmh/cache/demo
      - --model-store=/var/lib/ssmh/models
      - --data-dir=/var/lib/ssmh/data
    healthcheck:
      disable: true

  service:
    <<: *serving
    environment: *keys
    ports:
      - 127.0.0.1:8000:8000
    depends_on:
      trainer:
        condition: service_completed_successfully

  photos:
    <<: *serving
    profiles: [photos]
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        EXTRAS: ${EXTRAS:-photos}
    command: [ssmh, serve, /photos, --host, 0.0.0.0, --port, "8000", --allow-no-key]
    environment: *keys
    volumes:
      - ${PHOTOS:-./photos}:/photos:ro
      - photo-models:/var/lib/ssmh/models
      - photo-items:/var/lib/ssmh/data
      - cache:/var/lib/ssmh/cache
    ports:
      - 127.0.0.1:8080:8000

  # `docker compose --profile milvus up` adds a Milvus server and two replicas.
  milvus:
    image: milvusdb/milvus:v2.6.4
    profiles: [milvus]
    command: [milvus, run, standalone]
    security_opt: ["seccomp:unconfined"] # As in Milvus's own start script.
    environment:
      DEPLOY_MODE: STANDALONE
      ETCD_USE_EMBED: "true"
      ETCD_DATA_DIR: /var/lib/milvus/etcd
      ETCD_CONFIG_PATH: /milvus/configs/etcd.yaml
      COMMON_STORAGETYPE: local
    volumes:
      - milvus:/var/lib/milvus
      - ./docker/etcd.yaml:/milvus/configs/etcd.yaml:ro
    healthcheck:
      test: [CMD, curl, -f, "http://localhost:9091/healthz"]
      interval: 10s
      start_period: 90s
    restart: unless-stopped

  migrate:
    <<: *ssmh
    profiles: [milvus]
    command: [ssmh, migrate, --if-empty]
    environment:
      SSMH_MILVUS_URI: http://milvus:19530
    healthcheck:
      disable: true
    depends_on:
      trainer:
        condition: service_completed_successfully
      milvus:
        condition: service_healthy

  replica-1:
    <<: *replica
    ports:
      - 127.0.0.1:8001:8000

  replica-2:
    <<: *replica
    ports:
      - 127.0.0.1:8002:8000

volumes:
  models:
  items:
  photo-models:
  photo-items:
  cache:
  milvus:
