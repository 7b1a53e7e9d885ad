# Build from the project's root: docker build --file deploy/Dockerfile --tag hookladder:0.1.0 .
FROM rust:1.95-trixie AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bin hookladder && strip target/release/hookladder

FROM debian:13-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/hookladder /usr/local/bin/
ENV HOOKLADDER_LISTEN=0.0.0.0:8470 HOOKLADDER_METRICS_LISTEN=0.0.0.0:9470
USER 65532:65532
EXPOSE 8470 9470
ENTRYPOINT ["hookladder"]
CMD ["serve"]
