# One static program: a CSI sidecar or the snapshot controller.
FROM scratch
COPY program /
ENTRYPOINT ["/program"]
