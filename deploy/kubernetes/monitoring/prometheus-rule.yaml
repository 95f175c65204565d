# For the Prometheus Operator. `npm run docs` writes this from deploy/prometheus/alerts.yml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: { name: millrace }
spec:
  groups:
    - name: millrace
      rules:
        - alert: MillraceStalled
          # There is input to read and nothing commits, or the replica says that it is held up.
          expr: |
            (
              sum by (pipeline, instance) (min_over_time(millrace_consumer_lag[5m])) > 0
              and sum by (pipeline, instance) (increase(millrace_transactions_total{outcome="committed"}[5m])) == 0
            )
            or max by (pipeline, instance) (max_over_time(millrace_ready[5m])) == 0
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: "{{ $labels.pipeline }} is held up on {{ $labels.instance }}"
            runbook: docs/operations.md#millracestalled
        - alert: MillraceLagGrowing
          expr: |
            sum by (pipeline) (millrace_consumer_lag) > 10000
            and deriv(sum by (pipeline) (millrace_consumer_lag)[10m:1m]) > 0
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: "{{ $labels.pipeline }} is falling behind"
            runbook: docs/operations.md#millracelaggrowing
        - alert: MillraceDeadLettersRising
          expr: |
            sum by (pipeline) (rate(millrace_dead_letters_total[5m]))
            > 0.05 * sum by (pipeline) (rate(millrace_records_in_total[5m]))
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: "Over 5% of the input of {{ $labels.pipeline }} becomes dead letters"
            runbook: docs/operations.md#millracedeadlettersrising
        - alert: MillraceReplicaDown
          expr: up{job="millrace"} == 0 or absent(up{job="millrace"})
          for: 3m
          labels: { severity: critical }
          annotations:
            summary: A Millrace replica does not answer, or none can be found
            runbook: docs/operations.md#millracereplicadown
        - alert: MillraceWatermarkStuck
          # Records keep coming, but event time does not move, so no window closes.
          expr: |
            min by (pipeline, stage) (millrace_watermark_seconds)
            == min by (pipeline, stage) (millrace_watermark_seconds offset 15m)
            and on (pipeline) sum by (pipeline) (increase(millrace_records_in_total[5m])) > 0
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: "Event time stands still at {{ $labels.stage }} of {{ $labels.pipeline }}"
            runbook: docs/operations.md#millracewatermarkstuck
        - alert: MillraceRecordsParked
          expr: sum by (pipeline, step) (millrace_parked_records) > 0
          for: 30m
          labels: { severity: warning }
          annotations:
            summary: "Records have waited for a retry at {{ $labels.step }} of {{ $labels.pipeline }} for half an hour"
            runbook: docs/operations.md#millracerecordsparked
