groups:
  - name: larder
    rules:
      - alert: LarderEngineDown
        expr: up{job="larder"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The engine of pool {{ $labels.pool }} on {{ $labels.node }} does not answer."
          description: "Its volumes' I/O may be paused. Run `kubectl larder doctor`."
      - alert: LarderVolumeNotServed
        expr: larder_volume_served == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Claim {{ $labels.namespace }}/{{ $labels.claim }} is not being served."
          description: "`kubectl larder status` in its namespace says why."
      - alert: LarderDirtyDataStranded
        expr: larder_volume_stranded == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Dirty data of claim {{ $labels.namespace }}/{{ $labels.claim }} cannot reach its origin."
          description: "Bring its cache disk back, or give the data up with `kubectl larder accept-loss`."
      - alert: LarderDestageFailing
        expr: larder_volume_destage_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The origin of claim {{ $labels.namespace }}/{{ $labels.claim }} refuses its dirty data."
          description: "The node has the only copy, so keep it running. `kubectl larder status` has the origin's error."
      - alert: LarderDirtyDataOld
        expr: larder_volume_dirty_age_seconds > on (job, instance) group_left () 2 * larder_pool_max_dirty_age_seconds
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Dirty data of claim {{ $labels.namespace }}/{{ $labels.claim }} is over twice as old as writeBack.maxAge."
          description: "More would be lost with its node than the policy allows. See whether the origin is slow."
      - alert: LarderChecksumErrors
        expr: increase(larder_pool_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.node }} found damaged data on its disk."
          description: "The origin gave the right data. Unless the node has just lost power, replace the disk."
      - alert: LarderCacheDiskErrors
        expr: increase(larder_pool_disk_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of pool {{ $labels.pool }} on {{ $labels.node }} fails requests."
          description: "Check the health and the free space of l2.path."
      - alert: LarderPoolDegraded
        expr: larder_pool_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.node }} is not running as its policy says."
          description: "`kubectl larder doctor` says why."
      - alert: LarderPinsDoNotFit
        expr: larder_volume_pin_shortfall_bytes > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Not all that claim {{ $labels.namespace }}/{{ $labels.claim }} pins finds room."
          description: "Pin less, or enlarge the pool."
