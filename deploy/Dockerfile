# Build from the project's root: docker build --file deploy/Dockerfile --tag hookladder:0.3.0 .
# To use other base images, pass --build-arg. The runtime's glibc must be at least as new as the builder's.
ARG BUILDER_IMAGE=rust:1.95-trixie
ARG RUNTIME_IMAGE=debian:13-slim

FROM ${BUILDER_IMAGE} AS build
WORKDIR /source
COPY . .
# The binary is copied out of target/, so that a cache may be mounted there for this step.
RUN cargo build --locked --profile dist --bin hookladder && cp target/dist/hookladder /usr/local/bin/

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /usr/local/bin/hookladder /usr/local/bin/
ENV HOOKLADDER_LISTEN=0.0.0.0:8470 HOOKLADDER_METRICS_LISTEN=0.0.0.0:9470
USER 65532:65532
EXPOSE 8470 9470
ENTRYPOINT ["hookladder"]
CMD ["serve"]
