name: word-count-chain
description: Counts the words of each batch, with a chain
source: { directory: input }
steps:
  - code: |
      export default chain<{ body: string }>()
        .flatMap(({ body }) => body.toLowerCase().match(/\p{L}+/gu) ?? [])
        .map(word => ({ word, count: 1 }))
        .reduceByKey(
          ({ word }) => word,
          (total, { count }) => ({ ...total, count: total.count + count }),
        )
sink: { directory: out/chain }
deadLetter: { directory: dead/chain }
