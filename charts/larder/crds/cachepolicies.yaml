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
                maxPinned: "0"
              l1:
                eviction: Adaptive
                mode: WriteThrough
                promoteAfterReads: 2
                size: 256Mi
              l2:
                eviction: Adaptive
                lowWatermark: 95
                minFree: 200Mi
                minResidency: 0s
                mode: WriteThrough
                path: /var/lib/larder/cache
                size: 5%
              lineSize: 64Ki
              nodeSelector: {}
              parentCache:
                enabled: true
                maxSize: 100%
                qos:
                  bytesPerSecond:
                    burst: "0"
                    burstSeconds: 1
                    limit: "0"
                  iops:
                    burst: 0
                    burstSeconds: 1
                    limit: 0
                  tick: 50ms
                watermark: 90
              qos:
                bytesPerSecond:
                  burst: "0"
                  burstSeconds: 1
                  limit: "0"
                iops:
                  burst: 0
                  burstSeconds: 1
                  limit: 0
                tick: 50ms
              rules: []
              sequentialCutoff: "0"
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
                  maxPinned: "0"
                description: What a claim's annotations may ask for beyond the policy.
                properties:
                  allowWriteBack:
                    default: false
                    description: >-
                      Whether a claim may ask for `WriteBack` on a tier that the policy gives another
                      mode.
                    type: boolean
                  maxPinned:
                    default: "0"
                    description: The largest volume that a claim may pin. 0 lets none.
                    maxLength: 24
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                        not negative
                      rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                    - message: must be at most 64Ti
                      rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('64Ti'))"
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
                    - LFU
                    - Size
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
                  lowWatermark: 95
                  minFree: 200Mi
                  minResidency: 0s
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
                    - LFU
                    - Size
                    type: string
                  lowWatermark:
                    default: 95
                    description: >-
                      Once the tier is full, lines are evicted in the background down to this
                      percentage of it, from 1 to 100.
                    format: int32
                    maximum: 100.0
                    minimum: 1.0
                    type: integer
                  minFree:
                    default: 200Mi
                    description: The tier gives space back while the disk has less than this left.
                    maxLength: 24
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                        not negative
                      rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                    - message: must be at most 64Ti
                      rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('64Ti'))"
                  minResidency:
                    default: 0s
                    description: "Nothing that was used this recently is evicted: new lines stay out instead. From 0s to 720h."
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a time from 0s to 720h, in whole numbers with ms, s, m or h, such as 5s
                        or 1m30s
                      rule: >-
                        self.matches('^([0-9]{1,8}(ms|s|m|h)){1,4}$') && duration(self) >=
                        duration('0s') && duration(self) <= duration('720h')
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
                  qos:
                    bytesPerSecond:
                      burst: "0"
                      burstSeconds: 1
                      limit: "0"
                    iops:
                      burst: 0
                      burstSeconds: 1
                      limit: 0
                    tick: 50ms
                  watermark: 90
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
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                        not negative, or a whole percentage from 0% to 100%
                      rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$') || self.matches('^(100|0?[0-9]{1,2})%$')"
                    - message: must be at most 64Ti
                      rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('64Ti'))"
                  qos:
                    default:
                      bytesPerSecond:
                        burst: "0"
                        burstSeconds: 1
                        limit: "0"
                      iops:
                        burst: 0
                        burstSeconds: 1
                        limit: 0
                      tick: 50ms
                    description: Limits for all the reads that the parent cache serves, together.
                    properties:
                      bytesPerSecond:
                        default:
                          burst: "0"
                          burstSeconds: 1
                          limit: "0"
                        description: The limit on bytes.
                        properties:
                          burst:
                            default: "0"
                            description: A higher rate that is allowed after a quiet time. 0 means none.
                            maxLength: 24
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: >-
                                must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                                not negative
                              rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                            - message: must be at most 1Ti
                              rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1Ti'))"
                          burstSeconds:
                            default: 1
                            description: How long a burst lasts, from 1 to 86400.
                            format: int64
                            maximum: 86400.0
                            minimum: 1.0
                            type: integer
                          limit:
                            default: "0"
                            description: Bytes read and written in a second, as a quantity. 0 means no limit.
                            maxLength: 24
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: >-
                                must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                                not negative
                              rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                            - message: must be at most 1Ti
                              rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1Ti'))"
                        type: object
                        x-kubernetes-validations:
                        - fieldPath: .burst
                          message: must be 0, or at least the limit, which must then be set
                          rule: "!(type(self.limit) == int || !self.limit.matches('[eE].?[0-9]{3}') && isQuantity(self.limit)) || !(type(self.burst) == int || !self.burst.matches('[eE].?[0-9]{3}') && isQuantity(self.burst)) || !(type(self.burst) == int ? quantity('0').add(int(self.burst)) : quantity(self.burst)).isGreaterThan(quantity('0')) || (type(self.limit) == int ? quantity('0').add(int(self.limit)) : quantity(self.limit)).isGreaterThan(quantity('0')) && !(type(self.burst) == int ? quantity('0').add(int(self.burst)) : quantity(self.burst)).isLessThan((type(self.limit) == int ? quantity('0').add(int(self.limit)) : quantity(self.limit)))"
                      iops:
                        default:
                          burst: 0
                          burstSeconds: 1
                          limit: 0
                        description: The limit on requests.
                        properties:
                          burst:
                            default: 0
                            description: A higher rate that is allowed after a quiet time. 0 means none.
                            format: int64
                            maximum: 1000000000.0
                            minimum: 0.0
                            type: integer
                          burstSeconds:
                            default: 1
                            description: How long a burst lasts, from 1 to 86400.
                            format: int64
                            maximum: 86400.0
                            minimum: 1.0
                            type: integer
                          limit:
                            default: 0
                            description: Reads and writes in a second. 0 means no limit.
                            format: int64
                            maximum: 1000000000.0
                            minimum: 0.0
                            type: integer
                        type: object
                        x-kubernetes-validations:
                        - fieldPath: .burst
                          message: must be 0, or at least the limit, which must then be set
                          rule: self.burst == 0 || self.limit > 0 && self.burst >= self.limit
                      tick:
                        default: 50ms
                        description: How often requests that wait are let through, from 1ms to 1s.
                        maxLength: 40
                        type: string
                        x-kubernetes-validations:
                        - message: >-
                            must be a time from 1ms to 1s, in whole numbers with ms, s, m or h, such as 5s
                            or 1m30s
                          rule: >-
                            self.matches('^([0-9]{1,8}(ms|s|m|h)){1,4}$') && duration(self) >=
                            duration('1ms') && duration(self) <= duration('1s')
                    type: object
                  watermark:
                    default: 90
                    description: >-
                      Cold lines of parents are evicted from this percentage of `maxSize`, from 1 to
                      100.
                    format: int32
                    maximum: 100.0
                    minimum: 1.0
                    type: integer
                type: object
              qos:
                default:
                  bytesPerSecond:
                    burst: "0"
                    burstSeconds: 1
                    limit: "0"
                  iops:
                    burst: 0
                    burstSeconds: 1
                    limit: 0
                  tick: 50ms
                description: Limits for each volume.
                properties:
                  bytesPerSecond:
                    default:
                      burst: "0"
                      burstSeconds: 1
                      limit: "0"
                    description: The limit on bytes.
                    properties:
                      burst:
                        default: "0"
                        description: A higher rate that is allowed after a quiet time. 0 means none.
                        maxLength: 24
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: >-
                            must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                            not negative
                          rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                        - message: must be at most 1Ti
                          rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1Ti'))"
                      burstSeconds:
                        default: 1
                        description: How long a burst lasts, from 1 to 86400.
                        format: int64
                        maximum: 86400.0
                        minimum: 1.0
                        type: integer
                      limit:
                        default: "0"
                        description: Bytes read and written in a second, as a quantity. 0 means no limit.
                        maxLength: 24
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: >-
                            must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                            not negative
                          rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                        - message: must be at most 1Ti
                          rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1Ti'))"
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .burst
                      message: must be 0, or at least the limit, which must then be set
                      rule: "!(type(self.limit) == int || !self.limit.matches('[eE].?[0-9]{3}') && isQuantity(self.limit)) || !(type(self.burst) == int || !self.burst.matches('[eE].?[0-9]{3}') && isQuantity(self.burst)) || !(type(self.burst) == int ? quantity('0').add(int(self.burst)) : quantity(self.burst)).isGreaterThan(quantity('0')) || (type(self.limit) == int ? quantity('0').add(int(self.limit)) : quantity(self.limit)).isGreaterThan(quantity('0')) && !(type(self.burst) == int ? quantity('0').add(int(self.burst)) : quantity(self.burst)).isLessThan((type(self.limit) == int ? quantity('0').add(int(self.limit)) : quantity(self.limit)))"
                  iops:
                    default:
                      burst: 0
                      burstSeconds: 1
                      limit: 0
                    description: The limit on requests.
                    properties:
                      burst:
                        default: 0
                        description: A higher rate that is allowed after a quiet time. 0 means none.
                        format: int64
                        maximum: 1000000000.0
                        minimum: 0.0
                        type: integer
                      burstSeconds:
                        default: 1
                        description: How long a burst lasts, from 1 to 86400.
                        format: int64
                        maximum: 86400.0
                        minimum: 1.0
                        type: integer
                      limit:
                        default: 0
                        description: Reads and writes in a second. 0 means no limit.
                        format: int64
                        maximum: 1000000000.0
                        minimum: 0.0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .burst
                      message: must be 0, or at least the limit, which must then be set
                      rule: self.burst == 0 || self.limit > 0 && self.burst >= self.limit
                  tick:
                    default: 50ms
                    description: How often requests that wait are let through, from 1ms to 1s.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a time from 1ms to 1s, in whole numbers with ms, s, m or h, such as 5s
                        or 1m30s
                      rule: >-
                        self.matches('^([0-9]{1,8}(ms|s|m|h)){1,4}$') && duration(self) >=
                        duration('1ms') && duration(self) <= duration('1s')
                type: object
              rules:
                default: []
                description: Other treatment for some volumes or files. The first rule that matches wins.
                items:
                  properties:
                    l1:
                      description: What differs in RAM.
                      properties:
                        eviction:
                          description: In place of the policy's eviction for this tier.
                          enum:
                          - Adaptive
                          - LRU
                          - LFU
                          - Size
                          type: string
                        mode:
                          description: In place of the policy's mode for this tier.
                          enum:
                          - WriteThrough
                          - WriteBack
                          - WriteAround
                          - ReadOnly
                          - Exclude
                          type: string
                      type: object
                    l2:
                      description: What differs on the node's disk.
                      properties:
                        eviction:
                          description: In place of the policy's eviction for this tier.
                          enum:
                          - Adaptive
                          - LRU
                          - LFU
                          - Size
                          type: string
                        mode:
                          description: In place of the policy's mode for this tier.
                          enum:
                          - WriteThrough
                          - WriteBack
                          - WriteAround
                          - ReadOnly
                          - Exclude
                          type: string
                      type: object
                    match:
                      default: {}
                      description: >-
                        What the rule applies to. Every condition that is set must hold, and a list
                        holds if any of its items does.
                      properties:
                        claimLabels:
                          additionalProperties:
                            maxLength: 63
                            type: string
                            x-kubernetes-validations:
                            - message: "must be a label's value: letters and digits, with '-', '_' and '.' between them"
                              rule: self.matches('^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$')
                          description: Labels that the claim must all have.
                          maxProperties: 16
                          type: object
                          x-kubernetes-validations:
                          - message: every key must be a label's name, such as disk or example.com/disk
                            rule: self.all(key, !format.qualifiedName().validate(key).hasValue())
                        claimNames:
                          description: >-
                            The claim's name, in the same way. Outside Kubernetes, the name given to
                            `attach`.
                          items:
                            maxLength: 253
                            type: string
                            x-kubernetes-validations:
                            - message: must be a name, with '*' for any text
                              rule: self.matches('^[-A-Za-z0-9_.*]+$')
                          maxItems: 16
                          type: array
                        extensions:
                          description: Endings of a file's name, such as `mp4` or `.tar.gz`. Case does not count.
                          items:
                            maxLength: 32
                            type: string
                            x-kubernetes-validations:
                            - message: must be an ending such as mp4 or tar.gz
                              rule: self.matches(r'^[.]?[-\w+~]+([.][-\w+~]+)*$')
                          maxItems: 64
                          type: array
                        fileNames:
                          description: Patterns of the last part of a file's path, such as `ib_logfile*`.
                          items:
                            maxLength: 255
                            pattern: >-
                              ^(\\.?|[^\[\\]|\[(0-[0-9]|1-[1-9]|2-[2-9]|3-[3-9]|4-[4-9]|5-[5-9]|6-[6-9]|7-[7-9]|8-[8-9]|9-[9-9]|A-[A-Z]|B-[B-Z]|C-[C-Z]|D-[D-Z]|E-[E-Z]|F-[F-Z]|G-[G-Z]|H-[H-Z]|I-[I-Z]|J-[J-Z]|K-[K-Z]|L-[L-Z]|M-[M-Z]|N-[N-Z]|O-[O-Z]|P-[P-Z]|Q-[Q-Z]|R-[R-Z]|S-[S-Z]|T-[T-Z]|U-[U-Z]|V-[V-Z]|W-[W-Z]|X-[X-Z]|Y-[Y-Z]|Z-[Z-Z]|a-[a-z]|b-[b-z]|c-[c-z]|d-[d-z]|e-[e-z]|f-[f-z]|g-[g-z]|h-[h-z]|i-[i-z]|j-[j-z]|k-[k-z]|l-[l-z]|m-[m-z]|n-[n-z]|o-[o-z]|p-[p-z]|q-[q-z]|r-[r-z]|s-[s-z]|t-[t-z]|u-[u-z]|v-[v-z]|w-[w-z]|x-[x-z]|y-[y-z]|z-[z-z]|[^]-])*-?(\]|$))*$
                            type: string
                            x-kubernetes-validations:
                            - message: "must be a pattern: close every [ and {, nest no {, write ranges as in [a-f0-9], and put \\ before a bracket that stands for itself"
                              rule: >-
                                self.matches(r'^([^][{}\\]|\\.|\[[!^]?(\w-\w|[^]\\!^-])+-?\]|\{([^][{}\\]|\\.|\[[!^]?(\w-\w|[^]\\!^-])+-?\])*\})+$') && !self.matches('[[:cntrl:]]')
                            - message: must have no '/'; put a pattern of directories under paths
                              rule: "!self.contains('/')"
                          maxItems: 16
                          type: array
                        maxFileSize:
                          description: The greatest size of a file.
                          maxLength: 24
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: >-
                              must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                              not negative
                            rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                          - message: must be at most 1048576Ti
                            rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1048576Ti'))"
                        minFileSize:
                          description: The least size of a file.
                          maxLength: 24
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: >-
                              must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                              not negative
                            rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                          - message: must be at most 1048576Ti
                            rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1048576Ti'))"
                        namespaces:
                          description: "The claim's namespace: names, or patterns in which `*` stands for any text."
                          items:
                            maxLength: 63
                            type: string
                            x-kubernetes-validations:
                            - message: must be lower-case letters, digits and '-', with '*' for any text
                              rule: self.matches('^[-a-z0-9*]+$')
                          maxItems: 16
                          type: array
                        paths:
                          description: >-
                            Patterns of a file's path from the root of the volume, such as
                            `/pgdata/pg_wal/**`.
                          items:
                            maxLength: 255
                            pattern: >-
                              ^(\\.?|[^\[\\]|\[(0-[0-9]|1-[1-9]|2-[2-9]|3-[3-9]|4-[4-9]|5-[5-9]|6-[6-9]|7-[7-9]|8-[8-9]|9-[9-9]|A-[A-Z]|B-[B-Z]|C-[C-Z]|D-[D-Z]|E-[E-Z]|F-[F-Z]|G-[G-Z]|H-[H-Z]|I-[I-Z]|J-[J-Z]|K-[K-Z]|L-[L-Z]|M-[M-Z]|N-[N-Z]|O-[O-Z]|P-[P-Z]|Q-[Q-Z]|R-[R-Z]|S-[S-Z]|T-[T-Z]|U-[U-Z]|V-[V-Z]|W-[W-Z]|X-[X-Z]|Y-[Y-Z]|Z-[Z-Z]|a-[a-z]|b-[b-z]|c-[c-z]|d-[d-z]|e-[e-z]|f-[f-z]|g-[g-z]|h-[h-z]|i-[i-z]|j-[j-z]|k-[k-z]|l-[l-z]|m-[m-z]|n-[n-z]|o-[o-z]|p-[p-z]|q-[q-z]|r-[r-z]|s-[s-z]|t-[t-z]|u-[u-z]|v-[v-z]|w-[w-z]|x-[x-z]|y-[y-z]|z-[z-z]|[^]-])*-?(\]|$))*$
                            type: string
                            x-kubernetes-validations:
                            - message: "must be a pattern: close every [ and {, nest no {, write ranges as in [a-f0-9], and put \\ before a bracket that stands for itself"
                              rule: >-
                                self.matches(r'^([^][{}\\]|\\.|\[[!^]?(\w-\w|[^]\\!^-])+-?\]|\{([^][{}\\]|\\.|\[[!^]?(\w-\w|[^]\\!^-])+-?\])*\})+$') && !self.matches('[[:cntrl:]]')
                            - message: must lead from the volume's root to files, without '.' or '..', such as /data/**
                              rule: self.startsWith('/') && !self.matches('/[.]{0,2}(/|$)')
                          maxItems: 16
                          type: array
                        processes:
                          description: Patterns of the name of a process that has used the file, such as `postgres`.
                          items:
                            maxLength: 64
                            pattern: >-
                              ^(\\.?|[^\[\\]|\[(0-[0-9]|1-[1-9]|2-[2-9]|3-[3-9]|4-[4-9]|5-[5-9]|6-[6-9]|7-[7-9]|8-[8-9]|9-[9-9]|A-[A-Z]|B-[B-Z]|C-[C-Z]|D-[D-Z]|E-[E-Z]|F-[F-Z]|G-[G-Z]|H-[H-Z]|I-[I-Z]|J-[J-Z]|K-[K-Z]|L-[L-Z]|M-[M-Z]|N-[N-Z]|O-[O-Z]|P-[P-Z]|Q-[Q-Z]|R-[R-Z]|S-[S-Z]|T-[T-Z]|U-[U-Z]|V-[V-Z]|W-[W-Z]|X-[X-Z]|Y-[Y-Z]|Z-[Z-Z]|a-[a-z]|b-[b-z]|c-[c-z]|d-[d-z]|e-[e-z]|f-[f-z]|g-[g-z]|h-[h-z]|i-[i-z]|j-[j-z]|k-[k-z]|l-[l-z]|m-[m-z]|n-[n-z]|o-[o-z]|p-[p-z]|q-[q-z]|r-[r-z]|s-[s-z]|t-[t-z]|u-[u-z]|v-[v-z]|w-[w-z]|x-[x-z]|y-[y-z]|z-[z-z]|[^]-])*-?(\]|$))*$
                            type: string
                            x-kubernetes-validations:
                            - message: "must be a pattern: close every [ and {, nest no {, write ranges as in [a-f0-9], and put \\ before a bracket that stands for itself"
                              rule: >-
                                self.matches(r'^([^][{}\\]|\\.|\[[!^]?(\w-\w|[^]\\!^-])+-?\]|\{([^][{}\\]|\\.|\[[!^]?(\w-\w|[^]\\!^-])+-?\])*\})+$') && !self.matches('[[:cntrl:]]')
                          maxItems: 16
                          type: array
                        users:
                          description: "A file's owner: a number, or a name that the node knows."
                          items:
                            description: >-
                              IntOrString is a type that can hold an int32 or a string.  When used in JSON or
                              YAML marshalling and unmarshalling, it produces or consumes the inner type. 
                              This allows you to have, for example, a JSON field that can accept a name or number.
                            maxLength: 32
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be a user's number or name
                              rule: "type(self) == int ? self >= 0 && self <= 2147483647 : self.matches(r'^[\\w.][-\\w.]*$')"
                          maxItems: 16
                          type: array
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .minFileSize
                        message: must be at most maxFileSize
                        rule: "!has(self.minFileSize) || !has(self.maxFileSize) || !(type(self.minFileSize) == int || !self.minFileSize.matches('[eE].?[0-9]{3}') && isQuantity(self.minFileSize)) || !(type(self.maxFileSize) == int || !self.maxFileSize.matches('[eE].?[0-9]{3}') && isQuantity(self.maxFileSize)) || !(type(self.minFileSize) == int ? quantity('0').add(int(self.minFileSize)) : quantity(self.minFileSize)).isGreaterThan((type(self.maxFileSize) == int ? quantity('0').add(int(self.maxFileSize)) : quantity(self.maxFileSize)))"
                    pin:
                      description: Whether to cache it at once and never evict it.
                      type: boolean
                    qos:
                      description: >-
                        For whole volumes, in place of the policy's `qos`. For files, a limit on those
                        of one volume together.
                      properties:
                        bytesPerSecond:
                          default:
                            burst: "0"
                            burstSeconds: 1
                            limit: "0"
                          description: The limit on bytes.
                          properties:
                            burst:
                              default: "0"
                              description: A higher rate that is allowed after a quiet time. 0 means none.
                              maxLength: 24
                              x-kubernetes-int-or-string: true
                              x-kubernetes-validations:
                              - message: >-
                                  must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                                  not negative
                                rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                              - message: must be at most 1Ti
                                rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1Ti'))"
                            burstSeconds:
                              default: 1
                              description: How long a burst lasts, from 1 to 86400.
                              format: int64
                              maximum: 86400.0
                              minimum: 1.0
                              type: integer
                            limit:
                              default: "0"
                              description: Bytes read and written in a second, as a quantity. 0 means no limit.
                              maxLength: 24
                              x-kubernetes-int-or-string: true
                              x-kubernetes-validations:
                              - message: >-
                                  must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                                  not negative
                                rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                              - message: must be at most 1Ti
                                rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('1Ti'))"
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .burst
                            message: must be 0, or at least the limit, which must then be set
                            rule: "!(type(self.limit) == int || !self.limit.matches('[eE].?[0-9]{3}') && isQuantity(self.limit)) || !(type(self.burst) == int || !self.burst.matches('[eE].?[0-9]{3}') && isQuantity(self.burst)) || !(type(self.burst) == int ? quantity('0').add(int(self.burst)) : quantity(self.burst)).isGreaterThan(quantity('0')) || (type(self.limit) == int ? quantity('0').add(int(self.limit)) : quantity(self.limit)).isGreaterThan(quantity('0')) && !(type(self.burst) == int ? quantity('0').add(int(self.burst)) : quantity(self.burst)).isLessThan((type(self.limit) == int ? quantity('0').add(int(self.limit)) : quantity(self.limit)))"
                        iops:
                          default:
                            burst: 0
                            burstSeconds: 1
                            limit: 0
                          description: The limit on requests.
                          properties:
                            burst:
                              default: 0
                              description: A higher rate that is allowed after a quiet time. 0 means none.
                              format: int64
                              maximum: 1000000000.0
                              minimum: 0.0
                              type: integer
                            burstSeconds:
                              default: 1
                              description: How long a burst lasts, from 1 to 86400.
                              format: int64
                              maximum: 86400.0
                              minimum: 1.0
                              type: integer
                            limit:
                              default: 0
                              description: Reads and writes in a second. 0 means no limit.
                              format: int64
                              maximum: 1000000000.0
                              minimum: 0.0
                              type: integer
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .burst
                            message: must be 0, or at least the limit, which must then be set
                            rule: self.burst == 0 || self.limit > 0 && self.burst >= self.limit
                        tick:
                          default: 50ms
                          description: How often requests that wait are let through, from 1ms to 1s.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: >-
                              must be a time from 1ms to 1s, in whole numbers with ms, s, m or h, such as 5s
                              or 1m30s
                            rule: >-
                              self.matches('^([0-9]{1,8}(ms|s|m|h)){1,4}$') && duration(self) >=
                              duration('1ms') && duration(self) <= duration('1s')
                      type: object
                  type: object
                maxItems: 64
                type: array
              sequentialCutoff:
                default: "0"
                description: >-
                  A run of reads or writes that is longer than this is not cached. 0 leaves it to
                  the eviction policy.
                maxLength: 24
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: >-
                    must be a quantity with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and
                    not negative
                  rule: "type(self) == int ? self >= 0 : self.matches('^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$')"
                - message: must be at most 64Ti
                  rule: "!(type(self) == int || !self.matches('[eE].?[0-9]{3}') && isQuantity(self)) || !(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isGreaterThan(quantity('64Ti'))"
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
            - fieldPath: .rules
              message: >-
                a rule is pinned, and both tiers are excluded or off; give it a tier, or remove
                pin
              messageExpression: "'rules[%d].pin: the rule is pinned, and both tiers are excluded or off; give it a tier, or remove pin'.format([self.rules.map(r, has(r.pin) && r.pin && ((type(self.l1.size) == int ? self.l1.size == 0 : self.l1.size.matches('^[+0.]+([^0-9.]|$)')) || (has(r.l1) && has(r.l1.mode) ? r.l1.mode : self.l1.mode) == 'Exclude') && ((type(self.l2.size) == int ? self.l2.size == 0 : self.l2.size.matches('^[+0.]+([^0-9.]|$)')) || (has(r.l2) && has(r.l2.mode) ? r.l2.mode : self.l2.mode) == 'Exclude')).indexOf(true)])"
              rule: "!self.rules.exists(r, has(r.pin) && r.pin && ((type(self.l1.size) == int ? self.l1.size == 0 : self.l1.size.matches('^[+0.]+([^0-9.]|$)')) || (has(r.l1) && has(r.l1.mode) ? r.l1.mode : self.l1.mode) == 'Exclude') && ((type(self.l2.size) == int ? self.l2.size == 0 : self.l2.size.matches('^[+0.]+([^0-9.]|$)')) || (has(r.l2) && has(r.l2.mode) ? r.l2.mode : self.l2.mode) == 'Exclude'))"
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              conditions:
                default: []
                description: "`Ready`, `InUse` and `PinsFit`."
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
