cases:
  - name: names the issuer of a card, and marks cash
    input:
      - { payment_type: CRD, credit_card: "4000000000000002" }
      - { payment_type: CSH, credit_card: "" }
      - { payment_type: CRD, credit_card: "9000000000000001" }
    expect:
      results:
        - { payment_type: CRD, credit_card: "4000000000000002", credit_card_type: Visa }
        - { payment_type: CSH, credit_card: "", credit_card_type: n/a }
        - { payment_type: CRD, credit_card: "9000000000000001", credit_card_type: Other }
  - name: rejects a card payment with no number
    input: [{ payment_type: CRD, credit_card: "" }]
    expect:
      rejected: [{ reason: Credit card number is missing }]
