# For `promtool test rules`. All is well for half an hour, then all goes wrong, and last the gauges recover.
rule_files: [../../charts/larder/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'larder_pool_max_dirty_age_seconds{job="larder", instance="a"}', values: 60x120}
      - {series: 'up{job="larder", instance="a"}', values: 1x30 0x20 1x68}
      - {series: 'larder_volume_served{job="larder", instance="a"}', values: 1x30 0x20 1x68}
      - {series: 'larder_volume_stranded{job="larder", instance="a"}', values: 0x30 1x20 0x68}
      - {series: 'larder_volume_destage_failing{job="larder", instance="a"}', values: 0x30 1x20 0x68}
      - {series: 'larder_volume_dirty_age_seconds{job="larder", instance="a"}', values: 100x30 121x20 100x68}
      - {series: 'larder_pool_checksum_errors_total{job="larder", instance="a"}', values: 3x30 4x20 4x68}
      - {series: 'larder_pool_disk_errors_total{job="larder", instance="a"}', values: 3x30 4x20 4x68}
      - {series: 'larder_pool_warnings{job="larder", instance="a"}', values: 0x30 1x20 0x68}
      - {series: 'larder_volume_pin_shortfall_bytes{job="larder", instance="a"}', values: 0x30 4096x20 0x68}
    promql_expr_test:
      - {eval_time: 30m, expr: ALERTS, exp_samples: []}
      - eval_time: 50m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="LarderEngineDown"}', value: 1}
          - {labels: '{alertname="LarderVolumeNotServed"}', value: 1}
          - {labels: '{alertname="LarderDirtyDataStranded"}', value: 1}
          - {labels: '{alertname="LarderDestageFailing"}', value: 1}
          - {labels: '{alertname="LarderDirtyDataOld"}', value: 1}
          - {labels: '{alertname="LarderChecksumErrors"}', value: 1}
          - {labels: '{alertname="LarderCacheDiskErrors"}', value: 1}
          - {labels: '{alertname="LarderPoolDegraded"}', value: 1}
          - {labels: '{alertname="LarderPinsDoNotFit"}', value: 1}
      - {eval_time: 110m, expr: ALERTS, exp_samples: []}
