# Generated from crds/ by `cargo run -p larder-crds --example generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cachepolicies.larder.dev
spec:
  group: larder.dev
  names:
    categories:
    - larder
    kind: CachePolicy
    plural: cachepolicies
    singular: cachepolicy
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes
      name: Nodes
      type: string
    - jsonPath: .status.volumes
      name: Volumes
      type: integer
    - jsonPath: .spec.l1.size
      name: L1
      type: string
    - jsonPath: .spec.l2.size
      name: L2
      type: string
    - jsonPath: .spec.l2.mode
      name: Mode
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: One cache pool on each selected node.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            properties:
              name:
                maxLength: 63
                type: string
            type: object
          spec:
            default:
              allowedNamespaces: []
              claimLimits:
                allowWriteBack: false
              l1:
                eviction: Adaptive
                mode: WriteThrough
                promoteAfterReads: 2
                size: 256Mi
              l2:
                eviction: Adaptive
                mode: WriteThrough
                path: /var/lib/larder/cache
                size: 5%
              lineSize: 64Ki
              nodeSelector: {}
              parentCache:
                enabled: true
                maxSize: 100%
              tolerations: []
              writeBack:
                idleDelay: 5s
                maxAge: 60s
                maxDirty: 50%
            description: What each selected node caches, and how.
            properties:
              allowedNamespaces:
                default: []
                description: |-
                  Namespaces whose claims may use the policy: names, or patterns in which `*` stands for any text. Empty means
                  all.
                items:
                  maxLength: 63
                  type: string
                  x-kubernetes-validations:
                  - message: must be lower-case letters, digits and '-', with '*' for any text
                    rule: self.matches('^[-a-z0-9*]+$')
                maxItems: 256
                type: array
              claimLimits:
                default:
                  allowWriteBack: false
                description: What a claim's annotations may ask for beyond the policy.
                properties:
                  allowWriteBack:
                    default: false
                    description: >-
                      Whether a claim may ask for `WriteBack` on a tier that the policy gives another
                      mode.
                    type: boolean
                type: object
              l1:
                default:
                  eviction: Adaptive
                  mode: WriteThrough
                  promoteAfterReads: 2
                  size: 256Mi
                description: The tier in RAM.
                properties:
                  eviction:
                    default: Adaptive
                    description: Which lines leave when the tier is full.
                    enum:
                    - Adaptive
                    - LRU
                    type: string
                  mode:
                    default: WriteThrough
                    description: What reads and writes do to this tier.
                    enum:
                    - WriteThrough
                    - WriteBack
                    - WriteAround
                    - ReadOnly
                    - Exclude
                    type: string
                  promoteAfterReads:
                    default: 2
                    description: >-
                      The read, from 1 to 255, on which a line enters RAM. 1 puts a first read in RAM
                      too.
                    format: int32
                    maximum: 255.0
                    minimum: 1.0
                    type: integer
                  size:
                    default: 256Mi
                    description: RAM on each node, from one line to 4Ti. 0 turns the tier off.
                    maxLength: 24
                    nullable: false
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                        not negative
                      rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                    - message: must be at most 4Ti
                      rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('4Ti'))"
                type: object
              l2:
                default:
                  eviction: Adaptive
                  mode: WriteThrough
                  path: /var/lib/larder/cache
                  size: 5%
                description: The tier on the node's disk.
                properties:
                  eviction:
                    default: Adaptive
                    description: Which lines leave when the tier is full.
                    enum:
                    - Adaptive
                    - LRU
                    type: string
                  mode:
                    default: WriteThrough
                    description: What reads and writes do to this tier.
                    enum:
                    - WriteThrough
                    - WriteBack
                    - WriteAround
                    - ReadOnly
                    - Exclude
                    type: string
                  path:
                    default: /var/lib/larder/cache
                    description: >-
                      A directory on the node, as an absolute path without `..`. The policy keeps to
                      a folder of its own name in it.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be an absolute path without '..' or control characters, such as
                        /mnt/nvme/larder
                      rule: >-
                        self.startsWith('/') && !(self + '/').contains('/../') &&
                        !self.matches('[[:cntrl:]]')
                  size:
                    default: 5%
                    description: |-
                      Disk space on each node, from one line to 64Ti, or a whole percentage of that disk (then at least 1Gi). 0 turns
                      the tier off.
                    maxLength: 24
                    nullable: false
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                        not negative, or a whole percentage from 0% to 100%
                      rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$') || self.matches('^(100|0?[0-9]{1,2})%$')"
                    - message: must be at most 64Ti
                      rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('64Ti'))"
                type: object
              lineSize:
                default: 64Ki
                description: "The unit of caching: a power of two from 4Ki to 1Mi. It cannot change later."
                maxLength: 24
                nullable: false
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a power of two from 4Ki to 1Mi, such as 64Ki
                  rule: "(type(self) == int || self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')) && [quantity('4Ki'), quantity('8Ki'), quantity('16Ki'), quantity('32Ki'), quantity('64Ki'), quantity('128Ki'), quantity('256Ki'), quantity('512Ki'), quantity('1Mi')].exists(q, (type(self) == int ? quantity('0').add(int(self)) : quantity(self)).compareTo(q) == 0)"
                - message: cannot change; make a new policy for another line size
                  rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || (type(self) == int ? quantity('0').add(int(self)) : quantity(self)).compareTo((type(oldSelf) == int ? quantity('0').add(int(oldSelf)) : quantity(oldSelf))) == 0"
              nodeSelector:
                additionalProperties:
                  maxLength: 63
                  type: string
                  x-kubernetes-validations:
                  - message: "must be a label's value: letters and digits, with '-', '_' and '.' between them"
                    rule: self.matches('^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$')
                default: {}
                description: Labels that a node must have to get the pool. Empty means every node.
                maxProperties: 64
                type: object
                x-kubernetes-validations:
                - message: every key must be a label's name, such as disk or example.com/disk
                  rule: self.all(key, !format.qualifiedName().validate(key).hasValue())
              parentCache:
                default:
                  enabled: true
                  maxSize: 100%
                description: The one copy of a snapshot's data that all its clones read.
                properties:
                  enabled:
                    default: true
                    description: Whether clones share their parent's lines. If not, each caches its own.
                    type: boolean
                  maxSize:
                    default: 100%
                    description: "The most L2 that parents may hold: a quantity, or a whole percentage of the pool's L2."
                    maxLength: 24
                    nullable: false
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                        not negative, or a whole percentage from 0% to 100%
                      rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$') || self.matches('^(100|0?[0-9]{1,2})%$')"
                    - message: must be at most 64Ti
                      rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('64Ti'))"
                type: object
              tolerations:
                default: []
                description: >-
                  Taints that do not keep the pool off a node, each a `key`, `operator`, `value`
                  and `effect` as for a pod.
                items:
                  properties:
                    effect:
                      enum:
                      - ""
                      - NoSchedule
                      - PreferNoSchedule
                      - NoExecute
                      type: string
                    key:
                      maxLength: 317
                      type: string
                    operator:
                      enum:
                      - ""
                      - Equal
                      - Exists
                      type: string
                    value:
                      maxLength: 63
                      type: string
                  type: object
                  x-kubernetes-validations:
                  - message: needs a key unless its operator is Exists, and then takes no value
                    rule: "has(self.operator) && self.operator == 'Exists' ? !has(self.value) || self.value == '' : has(self.key) && self.key != ''"
                maxItems: 64
                type: array
              writeBack:
                default:
                  idleDelay: 5s
                  maxAge: 60s
                  maxDirty: 50%
                description: When a tier in `WriteBack` passes writes down.
                properties:
                  idleDelay:
                    default: 5s
                    description: Dirty data goes down once nobody has written it for this long, from 0s to 24h.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a time from 0s to 24h, in whole numbers with ms, s, m or h, such as 5s
                        or 1m30s
                      rule: >-
                        self.matches('^([0-9]{1,8}(ms|s|m|h)){1,4}$') && duration(self) >=
                        duration('0s') && duration(self) <= duration('24h')
                  maxAge:
                    default: 60s
                    description: >-
                      Dirty data goes down at this age even if it is still being written, from 100ms
                      to 24h.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a time from 100ms to 24h, in whole numbers with ms, s, m or h, such as
                        5s or 1m30s
                      rule: >-
                        self.matches('^([0-9]{1,8}(ms|s|m|h)){1,4}$') && duration(self) >=
                        duration('100ms') && duration(self) <= duration('24h')
                  maxDirty:
                    default: 50%
                    description: "The most dirty data in a tier: a quantity, or a whole percentage of the tier. Writers slow down near it."
                    maxLength: 24
                    nullable: false
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                        not negative, or a whole percentage from 0% to 100%
                      rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$') || self.matches('^(100|0?[0-9]{1,2})%$')"
                    - message: must be at most 64Ti
                      rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('64Ti'))"
                    - message: must be more than 0%
                      rule: type(self) == int || !self.matches('^0+%$')
                type: object
            type: object
            x-kubernetes-validations:
            - fieldPath: .l1.size
              message: must be at least one line (lineSize), or 0 for none
              rule: "!(type(self.l1.size) == int || !self.l1.size.matches('[eE].?[0-9]{3}') && isQuantity(self.l1.size)) || !(type(self.lineSize) == int || !self.lineSize.matches('[eE].?[0-9]{3}') && isQuantity(self.lineSize)) || !(type(self.l1.size) == int ? quantity('0').add(int(self.l1.size)) : quantity(self.l1.size)).isGreaterThan(quantity('0')) || !(type(self.l1.size) == int ? quantity('0').add(int(self.l1.size)) : quantity(self.l1.size)).isLessThan((type(self.lineSize) == int ? quantity('0').add(int(self.lineSize)) : quantity(self.lineSize)))"
            - fieldPath: .l2.size
              message: must be at least one line (lineSize), or 0 for none
              rule: "!(type(self.l2.size) == int || !self.l2.size.matches('[eE].?[0-9]{3}') && isQuantity(self.l2.size)) || !(type(self.lineSize) == int || !self.lineSize.matches('[eE].?[0-9]{3}') && isQuantity(self.lineSize)) || !(type(self.l2.size) == int ? quantity('0').add(int(self.l2.size)) : quantity(self.l2.size)).isGreaterThan(quantity('0')) || !(type(self.l2.size) == int ? quantity('0').add(int(self.l2.size)) : quantity(self.l2.size)).isLessThan((type(self.lineSize) == int ? quantity('0').add(int(self.lineSize)) : quantity(self.lineSize)))"
            - fieldPath: .parentCache.maxSize
              message: must be at least one line (lineSize), or 0 for none
              rule: "!(type(self.parentCache.maxSize) == int || !self.parentCache.maxSize.matches('[eE].?[0-9]{3}') && isQuantity(self.parentCache.maxSize)) || !(type(self.lineSize) == int || !self.lineSize.matches('[eE].?[0-9]{3}') && isQuantity(self.lineSize)) || !(type(self.parentCache.maxSize) == int ? quantity('0').add(int(self.parentCache.maxSize)) : quantity(self.parentCache.maxSize)).isGreaterThan(quantity('0')) || !(type(self.parentCache.maxSize) == int ? quantity('0').add(int(self.parentCache.maxSize)) : quantity(self.parentCache.maxSize)).isLessThan((type(self.lineSize) == int ? quantity('0').add(int(self.lineSize)) : quantity(self.lineSize)))"
            - fieldPath: .writeBack.maxDirty
              message: must be at least one line (lineSize)
              rule: "!(type(self.writeBack.maxDirty) == int || !self.writeBack.maxDirty.matches('[eE].?[0-9]{3}') && isQuantity(self.writeBack.maxDirty)) || !(type(self.lineSize) == int || !self.lineSize.matches('[eE].?[0-9]{3}') && isQuantity(self.lineSize)) || !(type(self.writeBack.maxDirty) == int ? quantity('0').add(int(self.writeBack.maxDirty)) : quantity(self.writeBack.maxDirty)).isLessThan((type(self.lineSize) == int ? quantity('0').add(int(self.lineSize)) : quantity(self.lineSize)))"
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              conditions:
                default: []
                description: "`Ready` and `InUse`."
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
              desiredNodes:
                default: 0
                description: Nodes that should run an engine.
                format: int32
                type: integer
              nodes:
                default: ""
                description: Ready and desired nodes, such as `2/3`.
                type: string
              observedGeneration:
                default: 0
                description: The generation of the policy that this status describes.
                format: int64
                type: integer
              readyNodes:
                default: 0
                description: Nodes whose engine is serving.
                format: int32
                type: integer
              volumes:
                default: 0
                description: Volumes staged in the pool, on all nodes.
                format: int32
                type: integer
            type: object
        required: []
        title: CachePolicy
        type: object
        x-kubernetes-validations:
        - fieldPath: .metadata.name
          message: the name none is reserved for uncached volumes; choose another
          rule: self.metadata.name != 'none'
    served: true
    storage: true
    subresources:
      status: {}
