# For the Prometheus Operator. The job is named "millrace", as the alert rules expect.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: { name: millrace }
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: { app.kubernetes.io/name: millrace }
  podMetricsEndpoints:
    - { port: http, interval: 15s }
