# From the checkout: docker build -f deploy/Dockerfile -t dlmp .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY src src
RUN python -m venv /opt/dlmp && /opt/dlmp/bin/pip install --no-cache-dir .

FROM python:3.12-slim
RUN useradd --system --uid 10001 dlmp && install -d -o dlmp -m 750 /var/lib/dlmp
COPY --from=build /opt/dlmp /opt/dlmp
ENV PATH=/opt/dlmp/bin:$PATH
USER 10001
VOLUME /var/lib/dlmp
EXPOSE 9477
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9477/healthz', timeout=5)"]
ENTRYPOINT ["dlmp"]
CMD ["run", "/etc/dlmp/market.toml", "--state", "/var/lib/dlmp", "--log-format", "json"]
