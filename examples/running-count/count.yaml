name: ${PREFIX:-}count-words
description: Keeps a running count of each word, and sends counts above ten to a second topic too
kafka:
  brokers: ${KAFKA_BROKERS:-localhost:9092}
source: { topics: ["${PREFIX:-}words"], end: latest }
tables:
  counts: { topic: "${PREFIX:-}word-counts-changelog" }
steps:
  - code: |
      export default (records: StreamRecord<{ word: string }>[], context: Context) => ({
        results: records.flatMap(record => {
          const { word } = record.value
          const counted = { ...record, value: { word, count: context.table('counts').increment(word) } }
          return counted.value.count > 10 ? [counted, { ...counted, sink: 'frequent' }] : [counted]
        }),
      })
sink: { topic: "${PREFIX:-}word-counts" }
sinks:
  frequent: { topic: "${PREFIX:-}frequent-words" }
deadLetter: { topic: "${PREFIX:-}words-dead" }
