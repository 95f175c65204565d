# For KEDA: one replica for each 100,000 records of lag. More replicas than partitions would idle.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: { name: millrace }
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: StatefulSet, name: millrace }
  minReplicaCount: 2
  maxReplicaCount: 6
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        query: sum(millrace_consumer_lag{pipeline="card-types"})
        threshold: "100000"
        # With no replica reporting, the lag is unknown. Taking it for zero would scale down in an outage.
        ignoreNullValues: "false"
