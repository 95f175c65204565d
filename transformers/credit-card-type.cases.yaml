params: ["Visa=4", "Early=51", "Mastercard=51, 52", "Other="]
cases:
  - name: takes the first issuer that matches, and an empty prefix matches all
    input: [{ credit_card: "4111" }, { credit_card: "5100" }, { credit_card: 5200 }, { credit_card: "9" }]
    expect:
      results:
        - { credit_card: "4111", credit_card_type: Visa }
        - { credit_card: "5100", credit_card_type: Early }
        - { credit_card: 5200, credit_card_type: Mastercard }
        - { credit_card: "9", credit_card_type: Other }
  - name: rejects a missing, null or empty number
    input: [{}, { credit_card: null }, { credit_card: "" }]
    expect:
      rejected: [&missing { reason: Credit card number is missing }, *missing, *missing]
  - name: rejects a number that no issuer has
    params: ["Visa=4"]
    input: [{ credit_card: "5" }]
    expect:
      rejected: [{ reason: matches no issuer }]
  - name: refuses an entry with no "="
    params: ["Visa=4", "Mastercard"]
    expect: { error: "params[1] must be" }
  - name: refuses a stray comma, which would match every number
    params: ["Visa=4,"]
    expect: { error: "params[0] must be" }
