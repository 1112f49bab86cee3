# One image for the service, the Ray head and the workers: Ray wants the same Python on all.
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/pierra && /opt/pierra/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
COPY --from=build /opt/pierra /opt/pierra
# A new named volume takes the owner of the folder that it is mounted on.
RUN useradd --create-home --uid 10001 pierra \
    && install -d -o pierra -g pierra -m 700 \
        /srv/pierra /srv/pierra/data /srv/pierra/ray-secret /srv/pierra/api-secret
USER 10001
WORKDIR /srv/pierra
# The installation is read-only to this user, so compiled kernels are cached elsewhere.
ENV PATH=/opt/pierra/bin:$PATH NUMBA_CACHE_DIR=/home/pierra/.cache/numba
EXPOSE 50051
CMD ["pierra", "serve", "--data-dir", "/srv/pierra/data"]
