# The runtime's C library must be no older than the builder's.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out && mkdir /out/data

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/telescope /usr/local/bin/telescope
# For a broker whose certificate comes from a public authority.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build --chown=10001:10001 /out/data /data
USER 10001:10001
WORKDIR /data
# The server refuses to start on this address without TELESCOPE_API_KEY or TELESCOPE_ALLOW_UNAUTHENTICATED=true.
ENV TELESCOPE_LISTEN=0.0.0.0:8080 \
    TELESCOPE_DATABASE=/data/telescope.db
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=10s CMD ["telescope", "healthcheck"]
ENTRYPOINT ["telescope"]
CMD ["serve"]
