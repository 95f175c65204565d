name: card-types
description: The steps of pipeline.yaml, from files and with no broker
source: { directory: input, pattern: "*.csv", format: csv }
steps:
  - name: by-payment
    route:
      - when: value.payment_type === "CRD"
        steps:
          - name: card-type
            transformer: credit-card-type
            params:
              - Visa=4
              - Mastercard=51,52,53,54,55
              - AMEX=34,37
              - Diners Club=300,301,302,303,304,305,36,38
              - Discover=6011,65
              - JCB=2131,1800,35
              - Other=
      - steps:
          - name: cash
            set: { /credit_card_type: n/a }
sink: { directory: out }
deadLetter: { directory: dead }
