# From the project's root:  docker build -f deploy/Dockerfile -t hf-distributed:0.3.0 .
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /src/
COPY hf_distributed /src/hf_distributed
RUN pip install --no-cache-dir "/src[s3]" "bokeh>=3.1" \
    && useradd --create-home --uid 1000 heatflow \
    && install -d -o heatflow /data

USER 1000
WORKDIR /data
# The package's folder is not this user's, so compiled kernels are cached here.
ENV NUMBA_CACHE_DIR=/tmp/numba

# One image serves as driver, scheduler and worker, so there is no entry point.
CMD ["heatflow", "--help"]
