# Build from the repository's root: docker build -f docker/Dockerfile -t ssmh .
FROM python:3.11-slim AS build
# Choose others with --build-arg EXTRAS=photos,text
ARG EXTRAS=demo,milvus,photos
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY app ./app
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir -c constraints.txt ".[${EXTRAS}]"

FROM python:3.11-slim
# Pillow needs FriBiDi to draw the demo's flags. Debian keeps no old version to pin it to.
# Named volumes take their owner from the folders made here.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libfribidi0 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home ssmh \
    && install -d -o ssmh -g ssmh /var/lib/ssmh /var/lib/ssmh/models /var/lib/ssmh/data /var/lib/ssmh/cache
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH \
    SSMH_MODEL_STORE=/var/lib/ssmh/models \
    SSMH_DATA_DIR=/var/lib/ssmh/data \
    SSMH_CACHE_DIR=/var/lib/ssmh/cache \
    HF_HOME=/var/lib/ssmh/cache/huggingface
USER 10001
WORKDIR /var/lib/ssmh
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz')"]
# Refuses to start without SSMH_API_KEY or --allow-no-key.
CMD ["ssmh", "serve", "--host", "0.0.0.0", "--port", "8000"]
