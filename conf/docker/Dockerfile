# From the top of the repository: docker build -f conf/docker/Dockerfile -t cirque .

FROM rust:1.95-slim-bookworm AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends cmake g++ libssl-dev make pkg-config
WORKDIR /src
COPY . .
ARG FEATURES=peers,kubernetes
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --features "$FEATURES" \
    && install -s target/release/cirque /cirque

FROM debian:bookworm-slim
# curl is for health checks.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/lib/cirque --shell /usr/sbin/nologin cirque \
    && install -d -o cirque -g cirque /var/lib/cirque
COPY --from=build /cirque /usr/bin/cirque
COPY conf/container.yaml /etc/cirque/cirque.yaml
# Certificates from ACME are kept here. A volume can be written under a read-only root too.
VOLUME /var/lib/cirque
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 8080
ENTRYPOINT ["/usr/bin/cirque"]
CMD ["run", "-c", "/etc/cirque/cirque.yaml"]
