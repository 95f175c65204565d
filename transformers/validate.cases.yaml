params:
  schema:
    type: object
    required: [id]
    additionalProperties: false
    properties:
      id: { type: integer }
      at: { type: string, format: date-time }
cases:
  - name: passes what fits, and names the field of what does not
    input: [{ id: 9007199254740993 }, {}, { id: 1, at: soon }, { id: 1, extra: 2 }]
    expect:
      results: [{ id: 9007199254740993 }]
      rejected:
        - reason: must have required property 'id'
        - reason: /at must match format
        - reason: (extra)
  - name: refuses a schema that is not one
    params: { schema: { type: nonsense } }
    expect: { error: schema is invalid }
