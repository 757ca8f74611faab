# Build from the project's root: docker build --file deploy/Dockerfile --tag farflung:0.3.0 .

FROM python:3.12-slim AS base
ENV PATH=/opt/farflung/venv/bin:$PATH NUMBA_CACHE_DIR=/tmp/kernels

FROM base AS build
COPY pyproject.toml README.md /source/
COPY service /source/service
COPY deploy/with-kernels /opt/farflung/
RUN python -m venv --without-pip /opt/farflung/venv \
    && pip --python /opt/farflung/venv/bin/python install --no-cache-dir '/source[fast,msk,registry]' \
    && find /opt/farflung/venv/lib \( -name tests -o -path '*/pyarrow/include' -o -path '*/pyarrow/*flight*' \) \
        -prune -exec rm -r {} +
# The cache is keyed by the sources' paths, so the environment must stay where it is.
RUN mkdir /opt/farflung/kernels \
    && /opt/farflung/with-kernels farflung compile \
    && cp -R /tmp/kernels/. /opt/farflung/kernels \
    && chmod -R a+rX /opt/farflung

FROM base
COPY --from=build /opt/farflung /opt/farflung
RUN useradd --uid 10001 --no-create-home farflung && install --directory --owner farflung /state

# It writes only to /state and /tmp, so the root can be read-only.
USER 10001
WORKDIR /state
# On all interfaces, for the probes and /metrics. The data stays closed until there is a FARFLUNG_HTTP_TOKEN.
ENV FARFLUNG_STATE_DIR=/state FARFLUNG_HTTP=0.0.0.0:9464
# With an arena for each thread, as glibc has by default, the peak of memory is half as high again.
ENV MALLOC_ARENA_MAX=2
EXPOSE 9464
ENTRYPOINT ["/opt/farflung/with-kernels", "farflung"]
CMD ["serve"]
