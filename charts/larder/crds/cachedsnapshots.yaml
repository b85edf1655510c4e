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
                - required:
                  - storageClass
                - required:
                  - rbd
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
                  rbd:
                    description: A Ceph RBD image of the volume's name, or a snapshot of one.
                    properties:
                      pool:
                        description: "`POOL` or `POOL/NAMESPACE`."
                        type: string
                      secret:
                        description: >-
                          The Secret in Larder's namespace that says how to reach the cluster, and as
                          whom.
                        type: string
                    required:
                    - pool
                    - secret
                    type: object
                  storageClass:
                    description: A Block claim of another StorageClass, or a snapshot of one.
                    properties:
                      adopted:
                        description: The claim whose volume became the backing volume.
                        nullable: true
                        properties:
                          claim:
                            description: The tenant's claim.
                            properties:
                              name:
                                description: The claim's name.
                                type: string
                              namespace:
                                description: The claim's namespace.
                                type: string
                            required:
                            - name
                            - namespace
                            type: object
                          volume:
                            description: The PersistentVolume that changes hands.
                            type: string
                        required:
                        - claim
                        - volume
                        type: object
                      blank:
                        description: Whether a snapshot is of a volume that no pod had had.
                        type: boolean
                      class:
                        description: >-
                          The backing StorageClass. The backing claim or VolumeSnapshot is in Larder's
                          namespace, under the record's name.
                        type: string
                      firstNode:
                        description: >-
                          The node for which the backing claim is first bound, as its
                          `topology.larder.dev/node` label.
                        nullable: true
                        type: string
                      handedTo:
                        description: The claim that gets the backing volume, which is then not deleted with this one.
                        nullable: true
                        properties:
                          claim:
                            description: The tenant's claim.
                            properties:
                              name:
                                description: The claim's name.
                                type: string
                              namespace:
                                description: The claim's namespace.
                                type: string
                            required:
                            - name
                            - namespace
                            type: object
                          volume:
                            description: The PersistentVolume that changes hands.
                            type: string
                        required:
                        - claim
                        - volume
                        type: object
                      parent:
                        description: The snapshot whose lines the volume shares with its other clones.
                        nullable: true
                        properties:
                          sizeBytes:
                            description: The snapshot's size.
                            format: int64
                            type: integer
                          uid:
                            description: The CachedSnapshot's UID.
                            type: string
                          written:
                            description: |-
                              The bytes in which the volume may differ from it, as `FIRST-END,FIRST-END`. An owner removes this before it
                              attaches the volume and puts it back as it lets go. So it is absent for good once an owner has been lost.
                            nullable: true
                            type: string
                        required:
                        - sizeBytes
                        - uid
                        type: object
                      snapshotClass:
                        description: >-
                          The VolumeSnapshotClass of backing snapshots. Absent for the default of the
                          backing volume's driver.
                        nullable: true
                        type: string
                      sourceFlushed:
                        description: >-
                          Whether the backing volume that this is a copy of has every write from before
                          the copy was asked for.
                        type: boolean
                    required:
                    - class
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
