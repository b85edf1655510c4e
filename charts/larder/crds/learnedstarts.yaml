# Generated from crds/ by `cargo run -p larder-crds --example generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: learnedstarts.larder.dev
spec:
  group: larder.dev
  names:
    kind: LearnedStart
    plural: learnedstarts
    singular: learnedstart
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .metadata.ownerReferences[0].kind
      name: Kind
      type: string
    - jsonPath: .metadata.ownerReferences[0].name
      name: Of
      type: string
    - jsonPath: .spec.isFinal
      name: Final
      type: boolean
    - jsonPath: .spec.learnedAt
      name: Learned
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          What a volume, or a clone of an image, read at its last start. Only Larder
          writes it, and it is safe to delete.
        properties:
          spec:
            properties:
              isFinal:
                description: Whether the start was over.
                type: boolean
              learnedAt:
                description: When it was recorded.
                format: date-time
                type: string
              reads:
                description: >-
                  Which parts were read, in the order of first use. It holds none of their data,
                  and only an engine reads it.
                maxLength: 262144
                type: string
            required:
            - isFinal
            - learnedAt
            - reads
            type: object
        required:
        - spec
        title: LearnedStart
        type: object
    served: true
    storage: true
