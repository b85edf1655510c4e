# What the tests' pods run.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}
RUN apt-get update && apt-get install --yes --no-install-recommends fio && apt-get clean && rm -rf /var/lib/apt/lists/*
