# From the repository's root:  docker build -f deploy/Dockerfile -t opsbus .
FROM python:3.13-slim AS build
RUN pip install --no-cache-dir uv==0.13.15
WORKDIR /source
COPY pyproject.toml uv.lock README.md ./
COPY opsbus opsbus
COPY services services
ENV UV_PROJECT_ENVIRONMENT=/opt/opsbus
RUN uv sync --locked --no-dev --no-editable --extra cluster

FROM python:3.13-slim
COPY --from=build /opt/opsbus /opt/opsbus
RUN groupadd --gid 10001 opsbus \
    && useradd --uid 10001 --gid 10001 --create-home opsbus \
    && install -d -o 10001 -g 10001 -m 0750 /deploy/secrets
USER 10001:10001
WORKDIR /home/opsbus
ENV PATH=/opt/opsbus/bin:$PATH PYTHONUNBUFFERED=1
# The demos compile the kernels for this processor. On another kind they compile again, once.
RUN opsbus demo --once && opsbus demo --once --stability
EXPOSE 8080
ENTRYPOINT ["opsbus"]
CMD ["--help"]
