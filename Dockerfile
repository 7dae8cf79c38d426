# docker build --tag retegraph .
# docker run --env RETEGRAPH_AUTH=user/password --publish 127.0.0.1:7687:7687 --publish 127.0.0.1:7474:7474 \
#   --volume retegraph-data:/data --volume "$PWD:/import:ro" retegraph
# A health check can ask for /health on port 7474, under any name and with no password.

FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package retegraph

FROM debian:bookworm-slim
RUN useradd --system --uid 7687 --create-home retegraph && install --directory --owner retegraph /data /import
# For `shell` and `backup` over bolt+s://.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/retegraph /usr/local/bin/
USER 7687
# The server refuses these addresses unless RETEGRAPH_AUTH is set.
ENV RETEGRAPH_LISTEN=0.0.0.0:7687 RETEGRAPH_HTTP=0.0.0.0:7474 RETEGRAPH_DATA=/data RETEGRAPH_IMPORT_DIR=/import
VOLUME /data
EXPOSE 7687 7474
ENTRYPOINT ["retegraph"]
CMD ["serve"]
