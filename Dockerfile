FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked && scripts/image-root target/dist/atn-gate /image

FROM scratch
LABEL org.opencontainers.image.title="atn-gate" \
      org.opencontainers.image.description="A security sidecar for AI agents" \
      org.opencontainers.image.version="0.1.0" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /image /
ENV PATH=/usr/local/bin
# The uid that the fence lets through. Never build an agent's image on this one.
USER 1337:1337
ENTRYPOINT ["atn-gate"]
CMD ["--help"]
