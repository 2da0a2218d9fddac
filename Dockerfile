# The one image of the operator and its drivers. tests/image assembles the same from built binaries.
FROM rust:1.95-bookworm AS build
# For Hudi's library.
RUN apt-get update && apt-get install -y --no-install-recommends protobuf-compiler libprotobuf-dev
WORKDIR /source
COPY . .
RUN cargo build --release --locked --workspace --all-features \
    && image/assemble target/release /image

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["lakelift", "--help"]
