name: word-count-sql
description: Counts the words of each batch, in SQL
source: { directory: input }
steps:
  - sql: |
      SELECT word, count(*) AS count
      FROM (SELECT unnest(regexp_extract_all(lower(body), '\pL+')) AS word FROM input)
      GROUP BY word
      ORDER BY count DESC, word
sink: { directory: out/sql }
deadLetter: { directory: dead/sql }
