# What the examples' pods run. Its command makes it the cluster's pause image too.
ARG BASE_IMAGE
FROM ${BASE_IMAGE} AS debian
RUN apt-get update && apt-get install --yes busybox-static

FROM scratch
COPY --from=debian /bin/busybox /bin/
RUN ["/bin/busybox", "--install", "-s", "/bin"]
ENV PATH=/bin
CMD ["sleep", "infinity"]
