# From the repository's root: docker build -f deploy/Dockerfile -t htree .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin coordinator --bin site-agent

FROM debian:bookworm-slim
RUN useradd --uid 10001 --user-group --home-dir /var/lib/htree htree \
    && install -d -o htree -g htree /var/lib/htree /var/lib/htree/study /var/lib/htree/invites /var/lib/htree/site
COPY --from=build /source/target/release/coordinator /source/target/release/site-agent /usr/local/bin/
USER 10001:10001
WORKDIR /var/lib/htree
EXPOSE 7443 8080
CMD ["site-agent", "--help"]
