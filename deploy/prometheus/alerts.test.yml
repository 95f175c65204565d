rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy, an idle and a catching-up replica raise nothing
    interval: 1m
    input_series:
      - { series: 'up{job="millrace",instance="a"}', values: 1x40 }
      - { series: 'millrace_ready{pipeline="busy",instance="a"}', values: 1x40 }
      - { series: 'millrace_consumer_lag{pipeline="busy",instance="a"}', values: 900000-1000x40 }
      - { series: 'millrace_transactions_total{pipeline="busy",instance="a",outcome="committed"}', values: 0+600x40 }
      - { series: 'millrace_records_in_total{pipeline="busy"}', values: 0+1000x40 }
      - { series: 'millrace_dead_letters_total{pipeline="busy"}', values: 0+10x40 }
      - { series: 'millrace_consumer_lag{pipeline="idle",instance="b"}', values: 0x40 }
      - { series: 'millrace_transactions_total{pipeline="idle",instance="b",outcome="committed"}', values: 5x40 }
      - { series: 'millrace_watermark_seconds{pipeline="busy",stage="source"}', values: 1000+60x40 }
      - { series: 'millrace_watermark_seconds{pipeline="idle",stage="source"}', values: 1000x40 }
      - { series: 'millrace_parked_records{pipeline="busy",step="quote"}', values: 3x20 0x20 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 35m, exp_samples: [] }
  - name: each fault raises its alert
    interval: 1m
    input_series:
      - { series: 'up{job="millrace",instance="a"}', values: 0x40 }
      - { series: 'millrace_consumer_lag{pipeline="stuck",instance="b"}', values: 5x40 }
      - { series: 'millrace_transactions_total{pipeline="stuck",instance="b",outcome="committed"}', values: 9x40 }
      - { series: 'millrace_ready{pipeline="braked",instance="c"}', values: 0x40 }
      - { series: 'millrace_consumer_lag{pipeline="slow",instance="d"}', values: 20000+1000x40 }
      - { series: 'millrace_records_in_total{pipeline="bad"}', values: 0+100x40 }
      - { series: 'millrace_dead_letters_total{pipeline="bad"}', values: 0+10x40 }
      - { series: 'millrace_watermark_seconds{pipeline="bad",stage="source"}', values: 1000x40 }
      - { series: 'millrace_parked_records{pipeline="bad",step="quote"}', values: 3x40 }
    promql_expr_test:
      - expr: count by (alertname, pipeline) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples:
          - { labels: '{alertname="MillraceReplicaDown"}', value: 1 }
          - { labels: '{alertname="MillraceStalled",pipeline="stuck"}', value: 1 }
          - { labels: '{alertname="MillraceStalled",pipeline="braked"}', value: 1 }
          - { labels: '{alertname="MillraceLagGrowing",pipeline="slow"}', value: 1 }
          - { labels: '{alertname="MillraceDeadLettersRising",pipeline="bad"}', value: 1 }
          - { labels: '{alertname="MillraceWatermarkStuck",pipeline="bad"}', value: 1 }
          - { labels: '{alertname="MillraceRecordsParked",pipeline="bad"}', value: 1 }
  - name: having no replica at all raises an alert
    interval: 1m
    input_series: []
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="MillraceReplicaDown"}', value: 1 }]
