FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /built

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates curl && rm -rf /var/lib/apt/lists/* \
    && useradd --system herdstep && install -d -o herdstep /data /store
COPY --from=build /built/bin/herdstep /usr/local/bin/
USER herdstep
# The image has no PostgreSQL of its own: set DATABASE_URL.
ENV HERDSTEP_LISTEN=0.0.0.0:8080 HERDSTEP_DATA_DIR=/data HERDSTEP_STORE=/store HERDSTEP_LOG_FORMAT=json
EXPOSE 8080
HEALTHCHECK CMD ["curl", "-fsS", "http://127.0.0.1:8080/readyz"]
ENTRYPOINT ["herdstep"]
CMD ["serve"]
