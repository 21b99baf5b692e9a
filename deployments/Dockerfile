# From the top of the repository: docker build -f deployments/Dockerfile -t trueup .
FROM python:3.11-slim

RUN --mount=type=bind,target=/source,rw \
    pip install --no-cache-dir --constraint /source/constraints.txt /source
RUN useradd --create-home trueup && install -d -o trueup -g trueup /store

USER trueup
WORKDIR /home/trueup
ENV TRUEUP_STORE=/store DO_NOT_TRACK=1 PREFECT_SERVER_ANALYTICS_ENABLED=false
VOLUME /store
EXPOSE 8765
# An address other than loopback needs a token: set TRUEUP_HTTP_TOKEN.
CMD ["trueup", "serve", "--host", "0.0.0.0", "--port", "8765"]
