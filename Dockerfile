# The one image of the operator and its drivers. tests/image assembles the same from built binaries.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --workspace \
    && image/assemble target/release /image

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["lakelift", "--help"]
