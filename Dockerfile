# PyTorch's wheels bring their own CUDA libraries, so the smallest CUDA image serves. Without a GPU
# the command runs on the CPU.
FROM nvidia/cuda:13.0.1-base-ubuntu24.04

RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY torch_hosvd /src/torch_hosvd
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir "/src[plot]"

# Any user may write to /cache. Mount a volume there to compile the CPU kernels only once.
RUN useradd --uid 10001 denoiser \
    && install -d -m 1777 /cache /data
ENV PATH=/opt/venv/bin:$PATH HOME=/cache NUMBA_CACHE_DIR=/cache/numba
# The image has no C compiler, which torch's own Triton kernels would need. Ours use NVRTC.
ENV TORCH_DISABLE_NATIVE_JIT=1
USER 10001
WORKDIR /data

ENTRYPOINT ["torch-hosvd"]
CMD ["--help"]
