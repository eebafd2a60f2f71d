# gpu-epsi with its CUDA libraries. The host supplies only the driver. docs/cloud.md shows how to run it.
FROM python:3.12-slim
ARG CUDA=13
COPY pyproject.toml README.md LICENSE /source/
COPY gpu_epsi /source/gpu_epsi
COPY kernels /source/kernels
RUN pip install --no-cache-dir "/source[cuda$CUDA]" && gpu-epsi compile --device cpu
# A build sees no GPU, so its kernels are kept beside the data. Nothing is written to the image.
ENV CUPY_CACHE_DIR=/data/.gpu-epsi-kernels CUDA_CACHE_PATH=/tmp/cuda MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /data
ENTRYPOINT ["gpu-epsi"]
