# Generated from crds/ by `cargo run -p larder-crds --example generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cachedvolumes.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: CachedVolume
    plural: cachedvolumes
    singular: cachedvolume
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.claim.namespace
      name: Namespace
      type: string
    - jsonPath: .spec.claim.name
      name: Claim
      type: string
    - jsonPath: .spec.owner.node
      name: Node
      type: string
    - jsonPath: .spec.owner.pool
      name: Policy
      type: string
    - jsonPath: .status.mode
      name: Mode
      type: string
    - jsonPath: .status.statistics.hitPercent
      name: Hit%
      type: integer
    - jsonPath: .status.statistics.dirtyBytes
      name: Dirty
      type: integer
    - jsonPath: .status.statistics.dirtyAgeSeconds
      name: Dirty-Age
      type: integer
    - jsonPath: .status.statistics.flushSeconds
      name: Flush-Time
      type: integer
    - jsonPath: .spec.state
      name: State
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.export
      name: Export
      priority: 1
      type: string
    - jsonPath: .status.problem
      name: Problem
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "One volume: where its data lives, which node has it, and how its cache is doing. Only Larder writes it."
        properties:
          spec:
            description: "One volume: where its data lives, which node has it, and how its cache is doing. Only Larder writes it."
            properties:
              abandoned:
                description: >-
                  Earlier owners whose dirty data an administrator gave up, and which have not
                  been seen to drop it.
                items:
                  properties:
                    generation:
                      description: The generation whose loss was accepted.
                      format: int64
                      type: integer
                    node:
                      description: The node's name.
                      type: string
                    pool:
                      description: The policy whose engine served the volume there.
                      type: string
                  required:
                  - generation
                  - node
                  - pool
                  type: object
                type: array
              capacityBytes:
                description: >-
                  The volume's size. The origin and the filesystem grow to it on the node that
                  has the volume.
                format: int64
                minimum: 1.0
                type: integer
              claim:
                description: The claim that the volume was made for, or last used by.
                nullable: true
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
              contents:
                default: Used
                description: >-
                  Whether the volume may be formatted, and whether work on its filesystem was
                  left unfinished.
                enum:
                - Blank
                - Formatting
                - Used
                - Resizing
                type: string
              defaultPolicy:
                description: The StorageClass's `policy` parameter.
                nullable: true
                type: string
              generation:
                default: 0
                description: Counts the times that the volume has been given an owner.
                format: int64
                type: integer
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
              owner:
                description: The one node that may have the volume attached.
                nullable: true
                properties:
                  l1Mode:
                    description: The volume's mode in L1, or `WriteBack` if any part of it may be dirty there.
                    enum:
                    - WriteThrough
                    - WriteBack
                    - WriteAround
                    - ReadOnly
                    - Exclude
                    - null
                    nullable: true
                    type: string
                  l2Mode:
                    description: The same for L2.
                    enum:
                    - WriteThrough
                    - WriteBack
                    - WriteAround
                    - ReadOnly
                    - Exclude
                    - null
                    nullable: true
                    type: string
                  leaving:
                    default: false
                    description: Whether the volume is unmounted, and stays only for the sake of its dirty data.
                    type: boolean
                  mayBeDirty:
                    default: false
                    description: |-
                      Whether the node may hold writes that the origin lacks. If so, no other gets the volume until this one has written
                      them out or an administrator has accepted their loss.
                    type: boolean
                  node:
                    description: The node's name.
                    type: string
                  nodeUid:
                    description: The Node's UID, which tells it from a later node of the same name.
                    type: string
                  pool:
                    description: >-
                      The policy whose engine serves the volume, or `none`. It is recorded before the
                      engine is asked.
                    type: string
                  stagingPath:
                    description: Where the kubelet has the volume staged.
                    type: string
                  wishes:
                    description: >-
                      What the claim asks for. The node copies it when it takes the volume, and the
                      controller after each edit.
                    nullable: true
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: The claim's annotations that are meant for Larder.
                        type: object
                      labels:
                        additionalProperties:
                          type: string
                        description: The claim's labels, which rules match.
                        type: object
                    type: object
                  writeBackGrants:
                    default: 0
                    description: >-
                      Counts the times that the engine has been allowed write-back since the volume
                      was attached.
                    format: int64
                    type: integer
                required:
                - node
                - nodeUid
                - pool
                - stagingPath
                type: object
              source:
                description: What the volume began as a copy of.
                nullable: true
                oneOf:
                - required:
                  - snapshot
                - required:
                  - volume
                - required:
                  - goldenImage
                properties:
                  goldenImage:
                    description: >-
                      The name of a raw image in the volume's directory, or an RBD snapshot as
                      `POOL/IMAGE@SNAPSHOT`.
                    type: string
                  snapshot:
                    description: The name of a CachedSnapshot.
                    type: string
                  volume:
                    description: The name of a CachedVolume.
                    type: string
                type: object
              state:
                description: How far the origin has got with making or deleting the volume.
                enum:
                - Creating
                - Ready
                - Failed
                - Deleting
                type: string
            required:
            - capacityBytes
            - origin
            - state
            type: object
          status:
            nullable: true
            properties:
              export:
                description: "How the kernel reaches the volume: `ublk` or `fuse`. Absent while no node has it."
                nullable: true
                type: string
              exportReason:
                description: Why it has that export.
                nullable: true
                type: string
              mode:
                description: How writes are cached, or `Uncached`. Absent while no node has the volume.
                nullable: true
                type: string
              pinShortfallBytes:
                description: How much of the volume is to be pinned and finds no room.
                format: int64
                nullable: true
                type: integer
              problem:
                description: What is wrong with the volume now.
                nullable: true
                type: string
              statistics:
                description: Traffic since the volume was attached or its engine last started.
                nullable: true
                properties:
                  dirtyAgeSeconds:
                    default: 0
                    description: The age of the oldest of them.
                    format: int64
                    type: integer
                  dirtyBytes:
                    default: 0
                    description: Bytes that were written and that the origin lacks.
                    format: int64
                    type: integer
                  flushSeconds:
                    default: 0
                    description: An estimate of the time that writing them out would take.
                    format: int64
                    type: integer
                  hitPercent:
                    description: >-
                      The share of the bytes read that came from the cache. Absent before the first
                      read.
                    format: int32
                    nullable: true
                    type: integer
                  l1HitBytes:
                    default: 0
                    description: Bytes read that came from RAM.
                    format: int64
                    type: integer
                  l2HitBytes:
                    default: 0
                    description: Bytes read that came from the cache disk.
                    format: int64
                    type: integer
                  originReadBytes:
                    default: 0
                    description: Bytes fetched from the origin.
                    format: int64
                    type: integer
                  parentHitBytes:
                    default: 0
                    description: The part of the hits that came from a parent's lines.
                    format: int64
                    type: integer
                  readBytes:
                    default: 0
                    description: Bytes read from the volume.
                    format: int64
                    type: integer
                  writtenBytes:
                    default: 0
                    description: Bytes written to the volume.
                    format: int64
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: CachedVolume
        type: object
    served: true
    storage: true
    subresources:
      status: {}
