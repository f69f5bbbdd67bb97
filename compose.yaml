# One server:
#   TELESCOPE_API_KEY=... docker compose up
# With a broker and two workers:
#   TELESCOPE_API_KEY=... TELESCOPE_NATS=nats://nats:4222 docker compose --profile cluster up
services:
  server:
    build: .
    environment:
      TELESCOPE_API_KEY: ${TELESCOPE_API_KEY:?choose an API key}
      TELESCOPE_NATS: ${TELESCOPE_NATS:-}
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - data:/data
    restart: unless-stopped

  # It has no password, so only the other services can reach it.
  nats:
    profiles: [cluster]
    image: nats:2.9-alpine
    command: [--jetstream]
    restart: unless-stopped

  worker:
    profiles: [cluster]
    build: .
    command: [worker]
    environment:
      TELESCOPE_NATS: nats://nats:4222
    # The image's check asks a server, and a worker has none.
    healthcheck:
      disable: true
    deploy:
      replicas: 2
    restart: unless-stopped

volumes:
  data:
