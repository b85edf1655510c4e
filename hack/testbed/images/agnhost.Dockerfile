# The program that many pods of Kubernetes' storage suite run.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}
COPY program /agnhost
ENTRYPOINT ["/agnhost"]
CMD ["pause"]
