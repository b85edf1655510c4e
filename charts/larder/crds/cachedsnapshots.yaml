# Generated from crds/ by `cargo run -p larder-crds --example generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cachedsnapshots.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: CachedSnapshot
    plural: cachedsnapshots
    singular: cachedsnapshot
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.volume
      name: Volume
      type: string
    - jsonPath: .spec.state
      name: State
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.problem
      name: Problem
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: One snapshot, and where its data lives. Only Larder writes it.
        properties:
          spec:
            description: One snapshot, and where its data lives. Only Larder writes it.
            properties:
              origin:
                description: Where the data lives.
                oneOf:
                - required:
                  - directory
                properties:
                  directory:
                    description: Thin files in a directory.
                    properties:
                      node:
                        description: >-
                          The only node that has the directory, as its `topology.larder.dev/node` label.
                          Absent if all nodes share it.
                        nullable: true
                        type: string
                      path:
                        description: The directory's path on the nodes.
                        type: string
                    required:
                    - path
                    type: object
                type: object
              sizeBytes:
                description: The least size of a volume restored from it.
                format: int64
                minimum: 1.0
                type: integer
              state:
                description: How far the origin has got with making or deleting the snapshot.
                enum:
                - Creating
                - Ready
                - Failed
                - Deleting
                type: string
              takenAt:
                description: When the snapshot was taken.
                format: date-time
                nullable: true
                type: string
              volume:
                description: The CachedVolume that the snapshot was taken of. It may be gone.
                type: string
            required:
            - origin
            - sizeBytes
            - state
            - volume
            type: object
          status:
            nullable: true
            properties:
              problem:
                description: Why the snapshot has not been made or deleted yet.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: CachedSnapshot
        type: object
    served: true
    storage: true
    subresources:
      status: {}
