# Without "end: latest", the same two pipelines run side by side as services.
name: running-count
workflow:
  - { name: split, pipeline: split.yaml }
  - { name: count, pipeline: count.yaml, after: [split] }
