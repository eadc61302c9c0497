# From the project's root:  docker build -f deploy/Dockerfile -t hf-distributed:0.3.0 .
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /src/
COPY hf_distributed /src/hf_distributed
RUN pip install --no-cache-dir "/src[s3]" "bokeh>=3.1" \
    && useradd --create-home --uid 1000 heatflow \
    && install -d -o heatflow /data

# The kernels are compiled for the processor that builds the image, which takes minutes.
COPY deploy/compile_kernels.py /src/
RUN NUMBA_CACHE_DIR=/opt/kernels python /src/compile_kernels.py && chmod -R a+rX /opt/kernels

USER 1000
WORKDIR /data
# Those are only read. Whatever must still be compiled, as on another processor, is cached in /tmp.
ENV HEATFLOW_COMPILED=/opt/kernels NUMBA_CACHE_DIR=/tmp/numba

# One image serves as driver, scheduler and worker, so there is no entry point.
CMD ["heatflow", "--help"]
