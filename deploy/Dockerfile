FROM python:3.12-slim

WORKDIR /source
COPY pyproject.toml README.md ./
COPY service service
RUN pip install --no-cache-dir . \
    && useradd --uid 10001 --create-home farflung \
    && install --directory --owner farflung /state

USER 10001
WORKDIR /state
ENV FARFLUNG_STATE_DIR=/state FARFLUNG_HTTP=0.0.0.0:9464 NUMBA_CACHE_DIR=/state/kernels
EXPOSE 9464
ENTRYPOINT ["farflung"]
CMD ["serve"]
