# Generated from crds/ by `cargo run -p larder-crds --example generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cachewarmups.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: CacheWarmup
    plural: cachewarmups
    singular: cachewarmup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.volumeSnapshotName
      name: Snapshot
      type: string
    - jsonPath: .spec.policy
      name: Policy
      type: string
    - jsonPath: .status.progress
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Complete")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Puts a snapshot into a pool on each selected node, for clones that are yet to
          be made.
        properties:
          spec:
            description: "What to fetch, and where. It cannot change: delete the warm-up and make another."
            properties:
              bytesPerSecond:
                default: "0"
                description: >-
                  The most that each node fetches in a second, as a quantity from 64Ki to 1Ti. 0
                  means no limit.
                maxLength: 24
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: >-
                    must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                    not negative
                  rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                - message: must be at most 1Ti
                  rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1Ti'))"
                - message: must be at least 64Ki, or 0 for no limit
                  rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('0')) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isLessThan(quantity('64Ki'))"
              nodeSelector:
                additionalProperties:
                  maxLength: 63
                  type: string
                  x-kubernetes-validations:
                  - message: "must be a label's value: letters and digits, with '-', '_' and '.' between them"
                    rule: self.matches('^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$')
                default: {}
                description: Labels that a node must have, beyond being selected by the policy.
                maxProperties: 64
                type: object
                x-kubernetes-validations:
                - message: every key must be a label's name, such as disk or example.com/disk
                  rule: self.all(key, !format.qualifiedName().validate(key).hasValue())
              policy:
                description: The CachePolicy that the clones will use. It must be open to this namespace.
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: must be the name of a CachePolicy
                  rule: "!format.dns1123Subdomain().validate(self).hasValue()"
              volumeSnapshotName:
                description: A VolumeSnapshot of Larder's in this namespace.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: must be the name of a VolumeSnapshot
                  rule: "!format.dns1123Subdomain().validate(self).hasValue()"
            required:
            - policy
            - volumeSnapshotName
            type: object
            x-kubernetes-validations:
            - message: cannot change; delete the warm-up and make another
              rule: self == oldSelf
          status:
            nullable: true
            properties:
              cachedSnapshot:
                description: The CachedSnapshot that the VolumeSnapshot was found to be bound to.
                nullable: true
                type: string
              conditions:
                default: []
                description: "`Complete`."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              nodes:
                additionalProperties:
                  properties:
                    doneBytes:
                      default: 0
                      description: How much has been, whether or not it was cached already.
                      format: int64
                      type: integer
                    fetchedBytes:
                      default: 0
                      description: What that took from the origin.
                      format: int64
                      type: integer
                    phase:
                      default: Pending
                      enum:
                      - Pending
                      - Warming
                      - Done
                      - Failed
                      type: string
                    problem:
                      description: Why the node is still pending, or has failed.
                      nullable: true
                      type: string
                    totalBytes:
                      default: 0
                      description: How much of the snapshot there is to go through.
                      format: int64
                      type: integer
                  type: object
                default: {}
                description: Each selected node, by its name.
                type: object
              progress:
                default: ""
                description: Nodes that are done and nodes that are selected, such as `2/3`.
                type: string
            type: object
        required:
        - spec
        title: CacheWarmup
        type: object
    served: true
    storage: true
    subresources:
      status: {}
