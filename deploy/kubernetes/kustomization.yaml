apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [workload.yaml]
# Each needs its operator. Take out what the cluster lacks.
components: [monitoring, autoscaling]
images:
  - { name: millrace, newName: millrace, newTag: 0.1.0 }
# A change to the pipeline changes the map's name, and so restarts the replicas one by one.
configMapGenerator:
  - name: millrace-pipeline
    files: [pipeline.yaml]
