name: ${PREFIX:-}split-words
description: Splits lines into words, keyed so that each word goes to one partition
kafka:
  brokers: ${KAFKA_BROKERS:-localhost:9092}
source: { topics: ["${PREFIX:-}lines"], end: latest }
steps:
  - code: |
      export default chain<{ body: string }>()
        .flatMap(({ body }) => body.toLowerCase().match(/\p{L}+/gu) ?? [])
        .map(word => ({ word }))
  - transformer: set-key
    params: { field: /word }
sink: { topic: "${PREFIX:-}words" }
deadLetter: { topic: "${PREFIX:-}words-dead" }
